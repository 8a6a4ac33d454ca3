"""Transition models, beyond one fixed matrix."""

from torchseq.transitions.driven import InputDriven, Neural
from torchseq.transitions.mixed import MixedMemory

__all__ = ["InputDriven", "MixedMemory", "Neural"]

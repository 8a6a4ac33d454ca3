"""Layers whose inference is approximate: nonlinear and switching state-space models."""

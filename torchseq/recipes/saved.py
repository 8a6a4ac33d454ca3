"""Checkpoints that describe their own model, so that a command needs no config."""

import os
from pathlib import Path
from typing import Any

import torch

from torchseq._core.files import newest_checkpoint

__all__: list[str] = []


def read_checkpoint(checkpoint: str | os.PathLike[str]) -> tuple[Any, Path]:
    """What a file, or the newest in a folder, holds, and its path. No code in it is run."""
    path = newest_checkpoint(checkpoint) if os.path.isdir(checkpoint) else Path(checkpoint)
    if path is None or not path.exists():
        raise FileNotFoundError(f"There is no checkpoint at {checkpoint}. Run torchseq fit first.")
    with path.open("rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True), path
        except Exception as error:  # A damaged archive may raise almost anything.
            raise ValueError(
                f"{path} is no readable checkpoint ({type(error).__name__})."
            ) from error


def section_of(stored: Any, key: str, newest: int, name: object, writer: str) -> dict[str, Any]:
    """The description under ``key``, if its format is at most ``newest``."""
    if not isinstance(stored, dict) or key not in stored:
        raise ValueError(f"{name} was not written by {writer}.")
    if (saved := stored[key])["format"] > newest:
        raise ValueError(
            f"{name} has format {saved['format']}, but this version of torchseq reads up to "
            f"{newest}. Upgrade torchseq."
        )
    return saved

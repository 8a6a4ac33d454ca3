"""Read the mocap6 recordings, from the published MATLAB file or from a CSV table."""

import csv
import math
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseq.data.text import read_text

__all__: list[str] = []

CHANNELS = 12
EXERCISES = (
    "JumpJack",
    "Jog",
    "Squat",
    "KneeRaise",
    "ArmCircle",
    "Twist",
    "SideReach",
    "Box",
    "UpDown",
    "ToeTouchOneHand",
    "SideBend",
    "ToeTouchTwoHands",
)
_SOURCE = "https://github.com/michaelchughes/mocap6dataset"


class Recording(NamedTuple):
    """One person's series of exercises."""

    name: str
    frames: Tensor
    """``[T, 12]``"""
    labels: Tensor
    """``[T]``: places in ``EXERCISES``"""


def read_recordings(root: str | os.PathLike[str]) -> list[Recording]:
    """Read ``mocap6.mat`` or ``mocap6.csv`` in the folder ``root``, or the file ``root``."""
    root = Path(root)
    for path in (root, root / "mocap6.mat", root / "mocap6.csv"):
        if path.is_file():
            return _read_matlab(path) if path.suffix.lower() == ".mat" else _read_table(path)
    raise FileNotFoundError(
        f"There is no mocap6.mat or mocap6.csv in {root}. The data's root must be a copy of "
        f"{_SOURCE}."
    )


def _read_matlab(path: Path) -> list[Recording]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return [
            Recording(
                str(entry["filename"]),
                torch.tensor(np.array(entry["X"], np.float32)).reshape(-1, CHANNELS),
                torch.tensor(np.array(entry["TrueZ"], np.int64)) - 1,
            )
            for entry in loadmat(path, simplify_cells=True)["DataBySeq"]
        ]
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, MatReadError) as error:
        raise ValueError(f"{path} is not the mocap6.mat of {_SOURCE}: {error!r}.") from None


def _read_table(path: Path) -> list[Recording]:
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(read_text(path).split("\n"))]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}.") from None
    numbered = [(line, row) for line, row in enumerate(rows, 1) if any(row)]
    header = [name.lower() for name in numbered[0][1]] if numbered else []
    if header[:2] + header[CHANNELS + 2 :] != ["sequence", "frame", "action"]:
        raise ValueError(
            f"{path} must begin with the comma-separated columns sequence, frame, {CHANNELS} "
            f"channels and action, got {header}."
        )
    found: dict[str, dict[int, tuple[list[float], int]]] = {}
    for line, row in numbered[1:]:
        try:
            _add_frame(found.setdefault(row[0], {}), row[1:])
        except ValueError as error:
            raise ValueError(f"Line {line} of {path} cannot be read: {error}.") from None
    recordings = []
    for name, frames in found.items():
        if max(frames) - min(frames) >= len(frames):
            raise ValueError(f"The frame numbers of sequence {name!r} in {path} have a gap.")
        values, labels = zip(*(frames[number] for number in sorted(frames)), strict=True)
        recordings.append(Recording(name, torch.tensor(values), torch.tensor(labels)))
    return recordings


def _add_frame(frames: dict[int, tuple[list[float], int]], cells: list[str]) -> None:
    if len(cells) != CHANNELS + 2:
        raise ValueError(f"it has {len(cells) + 1} cells, not {CHANNELS + 3}")
    number, *values, action = cells
    if action not in EXERCISES:
        raise ValueError(f"the action {action!r} is not one of {', '.join(EXERCISES)}")
    if int(number) in frames:
        raise ValueError(f"frame {number} of this sequence has come before")
    frames[int(number)] = [float(v) if v else math.nan for v in values], EXERCISES.index(action)

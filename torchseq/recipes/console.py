"""What the commands that apply a checkpoint share: a device, and a place for their results."""

import contextlib
import io
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import torch

from torchseq._core.files import replacing

__all__: list[str] = []


def device_named(name: str) -> torch.device:
    """Raise unless there is such a device."""
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"There is no device {name!r} here.") from None


def require_writable(folder: Path) -> None:
    """Make the folder, and raise unless it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"Nothing can be written in the folder {folder}: {error.strerror}.") from None


def check_output(flag: str, path: str | None, *inputs: str | os.PathLike[str]) -> None:
    """Raise, before any work is done, if the file cannot be written or is one of ``inputs``."""
    if path is None:
        return
    if Path(path).is_dir():
        raise ValueError(f"{flag} must be a file, but {path} is a folder.")
    if os.path.exists(path) and any(
        os.path.exists(i) and os.path.samefile(i, path) for i in inputs
    ):
        raise ValueError(f"{flag} would overwrite the input {path}. Choose another name.")
    if os.path.exists(path) and Path(path).suffix == ".ckpt":
        raise ValueError(f"{flag} would overwrite the checkpoint {path}. Choose another name.")
    require_writable(Path(path).parent)


@contextlib.contextmanager
def text_output(path: str | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only if the block succeeds. Either is UTF-8."""
    if path is not None:
        with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
            yield file
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    yield sys.stdout
    sys.stdout.flush()

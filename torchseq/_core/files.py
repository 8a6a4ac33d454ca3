"""Find files, and write them so that a failure never leaves half of one."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def newest_checkpoint(folder: str | os.PathLike[str]) -> Path | None:
    """The ``.ckpt`` file that was written last anywhere under ``folder``, if there is one."""
    return max(Path(folder).rglob("*.ckpt"), key=lambda p: p.stat().st_mtime_ns, default=None)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of ``path`` if the block succeeds."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

"""The errors and warnings that a caller may want to catch."""

import contextlib
from collections.abc import Iterator
from typing import Any


class SequenceError(ValueError):
    """One sequence holds a value that cannot be used, or gives a loss that is not finite.

    Attributes:
        row: The sequence's position in its batch.
    """

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class TrainingWarning(UserWarning):
    """The work went on, but the model may not be what was wanted."""


class BackendWarning(RuntimeWarning):
    """A backend's kernels failed their check on a device, and a slower backend runs instead."""


@contextlib.contextmanager
def counting_from(first: Any) -> Iterator[None]:
    """Say in any ``SequenceError`` that it counts frames from ``first``: a number, or one a row."""
    try:
        yield
    except SequenceError as error:
        frame = first if isinstance(first, int) else int(first[error.row % len(first)])
        if not frame:
            raise
        raise SequenceError(f"Counting the row's frame {frame} as 0: {error}", error.row) from None

"""The errors and warnings that a caller may want to catch."""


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

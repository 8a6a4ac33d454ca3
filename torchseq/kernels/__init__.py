"""The recursions, each with one signature on every backend, and their derivatives. Private."""

__all__: list[str] = []

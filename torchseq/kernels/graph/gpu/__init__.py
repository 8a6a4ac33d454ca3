"""The Triton kernels. A graph has no limit of size, so its messages pass through memory."""

__all__: list[str] = []

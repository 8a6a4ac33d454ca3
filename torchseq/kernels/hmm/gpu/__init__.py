"""The Triton backend. ``kernels.gpu`` gives the rules that it keeps to."""

__all__: list[str] = []

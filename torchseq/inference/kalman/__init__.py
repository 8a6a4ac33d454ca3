"""The posterior of a linear-Gaussian model. Its modules work on the kernels' ``Model``."""

__all__: list[str] = []

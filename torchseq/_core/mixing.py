"""The moments of a mixture."""

from torch import Tensor


def mixed_moments(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """``[..., *E]`` each, from ``weights``, ``[..., M]``, and the components' ``[..., M, *E]``."""
    dim = weights.dim() - 1
    weights = weights.view(*weights.shape, *[1] * (means.dim() - weights.dim()))
    mean = (weights * means).sum(dim, keepdim=True)
    return mean.squeeze(dim), (weights * (variances + (means - mean).square())).sum(dim)

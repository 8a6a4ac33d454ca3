"""The learning-rate schedule of the recipes' networks."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

__all__: list[str] = []

_WARM_UP = 0.1


def rise_and_fall(optimizer: Optimizer, steps: float) -> LambdaLR:
    """The rate rises for a tenth of the ``steps``, and then falls to 0 along a cosine."""

    def factor(step: int) -> float:
        done = min((step + 0.5) / max(steps, 1), 1.0)
        return min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)

    return LambdaLR(optimizer, factor)

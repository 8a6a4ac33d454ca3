"""Weights in a form that has the range of a logarithm, and needs neither exp nor log to add.

The weight m 2^e, with m in [1, 2) and an integer e, is *packed* as the float e + m - 1. That rises
with the weight, and is -inf for 0. It keeps the digits that log2 of the weight would.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq.kernels.native.functions import INF, LN2_HIGH, LN2_LOW, ROUND_DOUBLE, exp, log
from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import exponent_field, inverse_power, low_bits_to_exponent
from torchseq.kernels.native.vector import floor, fma, maximum, where

LN2 = math.log(2)
_LOWEST = -1.2e308  # Its logarithm to base 2 is still finite.


@inline
def split(packed: Any) -> tuple[Any, Any]:
    """m and e. For a weight of 0, m is NaN."""
    power = floor(packed)
    return (packed - power) + 1.0, power


@inline
def pack(factor: Any, power: Any) -> Any:
    """``factor`` 2^``power``, for any positive factor and an integer power, or one of -inf."""
    whole = power + (exponent_field(factor) - 1024.0)
    return where(power > -INF, whole + factor * inverse_power(factor), -INF)


@inline
def from_log(scores: Any) -> Any:
    """Vectors of log weights, packed."""
    bounded = maximum(scores, _LOWEST)
    power = floor(bounded / LN2) + 1.0
    rest = fma(power, -LN2_LOW, fma(power, -LN2_HIGH, bounded))
    rest = where((rest > -1.0) & (rest < 0.1), rest, 0.0)  # A huge score has no digits left for it.
    return pack(exp(rest), where(scores > -INF, power, -INF))


@inline
def to_log(packed: Any) -> Any:
    """The inverse of ``from_log``."""
    factor, power = split(packed)
    return where(packed > -INF, fma(power, LN2, log(factor)), -INF)


@inline
def scaled(factor: Any, power: Any) -> Any:
    """``factor`` 2^``power``, for a power of at most 0. It is 0 if that is NaN, or far below."""
    return where(power > -1000.0, factor * low_bits_to_exponent(power + ROUND_DOUBLE), 0.0)


@inline
def one_to_log(packed: float) -> float:
    """``to_log`` for one number."""
    power = np.floor(packed)
    return power * LN2 + math.log1p(packed - power) if packed > -INF else -INF


@inline
def one_from_log(score: float) -> float:
    """``from_log`` for one number."""
    power = np.floor(score / LN2)
    return power + math.expm1((score / LN2 - power) * LN2) if power > -INF else -INF


def logarithms(packed: Tensor) -> Tensor:
    """``to_log`` for a tensor."""
    power = packed.floor()
    return torch.sub(packed, power).nan_to_num_(0.0).log1p_().add_(power, alpha=LN2)

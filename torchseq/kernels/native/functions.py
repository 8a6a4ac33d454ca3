"""Elementary functions and small array routines on vectors, good to about one rounding error."""

import math
from typing import Any

import numpy as np

from torchseq.kernels.native.helpers import inline
from torchseq.kernels.native.lanes import every_lane, exponent_field, lane_max, low_bits_to_exponent
from torchseq.kernels.native.vector import (
    fma,
    is_single,
    load_first,
    maximum,
    splat,
    store_first,
    where,
    width,
)

INF = math.inf
_LOG2_E = 1 / math.log(2)
# log 2 in two pieces. The first has few enough bits for its multiples to be exact.
LN2_HIGH = 0.693359375
LN2_LOW = -2.1219444005469058e-4
# Adding one of these rounds a float to an integer n, and leaves n plus the exponent's bias
# in the lowest bits.
_ROUND_SINGLE = 1.5 * 2**23 + 127
ROUND_DOUBLE = 1.5 * 2**52 + 1023
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14))
_ATANH_SERIES = tuple(2 / (2 * power + 1) for power in range(11))


@inline
def exp(x: Any) -> Any:
    """e**x for x at most 0. It is 0 where the result would be subnormal, and keeps NaN."""
    single = is_single(x)
    rounder = _ROUND_SINGLE if single else ROUND_DOUBLE
    shifted = fma(x, _LOG2_E, rounder)
    n = shifted - rounder
    rest = fma(n, -LN2_LOW, fma(n, -LN2_HIGH, x))
    degree = 7 if single else 13
    series = splat(x, _EXP_SERIES[degree])
    for power in range(degree - 1, -1, -1):
        series = fma(series, rest, _EXP_SERIES[power])
    return where(x < (-87.3 if single else -708.3), 0.0, series * low_bits_to_exponent(shifted))


@inline
def log(x: Any) -> Any:
    """The logarithm of float64 lanes from 1e-300 to 1e300, and -inf for lanes below that."""
    n = exponent_field(x * math.sqrt(2.0)) - 1023.0
    fraction = x * low_bits_to_exponent(ROUND_DOUBLE - n)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square = ratio * ratio
    series = splat(x, _ATANH_SERIES[10])
    for power in range(9, -1, -1):
        series = fma(series, square, _ATANH_SERIES[power])
    return where(x < 1e-300, -INF, fma(n, math.log(2.0), series * ratio))


@inline
def magnitude(x: Any) -> Any:
    """The absolute value of each lane."""
    return maximum(0.0 - x, x)


@inline
def largest(values: Any, count: int) -> Any:
    """The largest of ``count`` values, whatever NaN is among them."""
    top = splat(values, -INF)
    for start in range(0, count, width(values)):
        top = maximum(load_first(values + start, min(count - start, 1024), -INF), top)
    return lane_max(top)


@inline
def are_scores(values: Any, count: int) -> bool:
    """Whether none of ``count`` values is NaN or +inf."""
    valid = True
    for start in range(0, count, width(values)):
        valid &= every_lane(load_first(values + start, min(count - start, 1024), 0.0) < INF)
    return valid


@inline
def fill(values: Any, count: int, value: float) -> None:
    """Set ``count`` floats."""
    for start in range(0, count, width(values)):
        store_first(values + start, min(count - start, 1024), value)


@inline
def add_first(values: Any, count: int, more: Any) -> None:
    """Add up to ``count`` lanes of a vector to ``values``."""
    store_first(values, count, load_first(values, count, 0.0) + more)


@inline
def round_up(count: int, step: int) -> int:
    """The least multiple of ``step``, a power of two, that holds ``count``."""
    return (count + step - 1) & -step


@inline
def uniform(seed: int, index: int) -> float:
    """Draw number ``index`` of the SplitMix64 stream ``seed``, in [0, 1)."""
    bits = np.uint64(seed) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53

"""Log-space arithmetic and random choices on blocks of float64, for use inside kernels."""

import triton
import triton.language as tl
from triton.language import constexpr

from torchseq.kernels.gpu.launch import Block, Pointer

INF = tl.constexpr(float("inf"))


@triton.jit
def read(place: Pointer, inside: Block) -> Block:
    """Scores in float64, and -inf where they are not ``inside``."""
    return tl.load(place, inside, -INF).to(tl.float64)


@triton.jit
def row_length(lengths: Pointer, row: Block, frames: Block) -> Block:
    """The row's length, which keeps within the tensors even if nobody has checked it."""
    return tl.minimum(tl.maximum(tl.load(lengths + row), 0), frames)


@triton.jit
def finite_or_zero(scores: Block) -> Block:
    """Replace -inf by 0, so that it can be subtracted."""
    return tl.where(scores == -INF, 0.0, scores)


@triton.jit
def loud(scores: Block) -> Block:
    """Replace NaN, which a maximum would pass over, by +inf, which becomes NaN in the end."""
    return tl.where(scores == scores, scores, INF)


@triton.jit
def weigh(scores: Block, top: Block, like: Pointer) -> Block:
    """``exp(scores - top)``, worked out in the type that ``like`` points to."""
    return tl.exp((scores - finite_or_zero(top)).to(like.dtype.element_ty)).to(tl.float64)


@triton.jit
def share(mass: Block, total: Block) -> Block:
    """``mass / total``, and 0 where there is nothing to give it to."""
    return tl.where(total == 0, 0.0, mass / total)


@triton.jit
def softmax(scores: Block) -> Block:
    """Of a vector, and all zeros if every score is -inf."""
    weights = tl.exp(scores - finite_or_zero(tl.max(scores, 0)))
    return share(weights, tl.sum(weights, 0))


@triton.jit
def combine(scores: Block, best: constexpr) -> Block:
    """The maximum of a vector if ``best``, and otherwise the log of its summed exponentials."""
    top = tl.max(loud(scores), 0)
    if not best:
        top += tl.log(tl.sum(tl.exp(scores - finite_or_zero(top)), 0))
    return top


@triton.jit
def _mix(bits: Block, shift: constexpr) -> Block:
    return bits ^ (bits >> shift)


@triton.jit
def uniform(seeds: Block, index: Block) -> Block:
    """What ``kernels.random.uniform`` has at ``index`` in each stream."""
    bits = seeds.to(tl.uint64, bitcast=True) + (index + 1).to(tl.uint64) * 0x9E3779B97F4A7C15
    bits = _mix(bits, 30) * 0xBF58476D1CE4E5B9
    bits = _mix(bits, 27) * 0x94D049BB133111EB
    return (_mix(bits, 31) >> 11).to(tl.float64) * 2.0**-53


@triton.jit
def choose(scores: Block, fractions: Block, like: Pointer, best: constexpr) -> Block:
    """An index for each row of ``scores``: the first best, or else the one drawn by ``fractions``.

    It is always one whose score may be read, which is 0 if none is finite.
    """
    lanes = tl.arange(0, scores.shape[1])[None, :]
    top = tl.max(scores, 1)[:, None]
    found = tl.min(tl.where(scores == top, lanes, scores.shape[1]), 1) % scores.shape[1]
    if not best:
        weights = weigh(scores, top, like)
        goal = (fractions * tl.sum(weights, 1))[:, None]
        passed = (tl.cumsum(weights, 1) > goal) & (weights > 0)
        drawn = tl.min(tl.where(passed, lanes, scores.shape[1]), 1)
        found = tl.where(drawn < scores.shape[1], drawn, found)
    return found

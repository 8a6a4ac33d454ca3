"""Check the scores of a discrete chain, and bring them to the kernels' one layout."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_lengths, check_tensor, is_among
from torchseq._core.errors import SequenceError
from torchseq._core.tracing import value_check
from torchseq.kernels.hmm.chain import Chain


def check_sharing(name: str, scores: Tensor, forms: list[tuple[int, ...]]) -> None:
    """Each form but the first starts with the batch size, which may also be 1."""
    shape = tuple(scores.shape)
    if not is_among(shape, [*forms, *((1, *form[1:]) for form in forms[1:])]):
        listed = " or ".join(str(list(form)) for form in forms)
        raise ValueError(f"{name} must have shape {listed}, got {list(shape)}.")


def _check_shapes(scores: dict[str, Tensor]) -> None:
    emission, transition = scores["log_emission"], scores["log_transition"]
    if emission.dim() != 3 or emission.shape[2] == 0:
        raise ValueError(
            f"log_emission must have shape [batch, time, states], got {list(emission.shape)}."
            + (" For one sequence, pass log_emission[None]." if emission.dim() == 2 else "")
        )
    batch, frames, states = emission.shape
    if transition.dim() >= 2 and transition.shape[-1] == transition.shape[-2] != states:
        size = transition.shape[-1]
        raise ValueError(
            f"log_emission has {states} states in its last dimension, but log_transition is "
            f"{size} x {size}. The emission scores must be [batch, time, {size}]."
        )
    matrix = (states, states)
    forms = [matrix, (batch, *matrix), (batch, max(frames - 1, 0), *matrix)]
    check_sharing("log_transition", transition, forms)
    for name in ("log_initial", "log_final"):
        if name in scores:
            check_sharing(name, scores[name], [(states,), (batch, states)])


def common_dtype(scores: dict[str, Tensor], data: str = "log_emission") -> torch.dtype:
    """The type to work in, once the scores are known to be tensors on one device."""
    for name, tensor in scores.items():
        check_tensor(name, tensor)
    device = scores[data].device
    for name, tensor in scores.items():
        if tensor.device != device:
            raise ValueError(f"{name} is on {tensor.device}, but {data} is on {device}.")
    return functools.reduce(torch.promote_types, (s.dtype for s in scores.values()), torch.float32)


def as_chain(scores: dict[str, Tensor], lengths: Any, validate: bool) -> Chain:
    """Build a chain from scores named as ``HMMPosterior``'s arguments are."""
    dtype = common_dtype(scores)
    _check_shapes(scores)
    initial, transition, emission, *given = (
        s if s.dtype == dtype else s.to(dtype) for s in scores.values()
    )
    batch, frames, states = emission.shape
    final = given[0] if given else emission.new_zeros(1, states)
    if frames == 0:  # The kernels want a frame, and never read padding.
        emission = torch.nn.functional.pad(emission, (0, 0, 0, 1))
    if transition.dim() < 4:
        transition = transition[None, None] if transition.dim() == 2 else transition[:, None]
    return Chain(
        initial[None] if initial.dim() == 1 else initial,
        transition,
        emission,
        final[None] if final.dim() == 1 else final,
        as_lengths(lengths, batch, frames, emission.device, validate),
    )


@value_check
def explain_nan(totals: Tensor, chain: Chain) -> None:
    """If any of ``totals``, ``[B]``, is NaN, raise about the score that made it so."""
    blame_score(totals, chain, lambda row: {})


def blame_score(
    totals: Tensor,
    chain: Chain,
    more: Callable[[int], dict[str, Tensor]],
    moves: str = "log_transition",
    unit: str = "state",
) -> None:
    """As ``explain_nan``. ``more`` gives a row's live scores that the chain does not hold."""
    if not totals.isnan().any():
        return
    row = int(totals.isnan().nonzero()[0])
    length = int(chain.lengths[row])
    initial, transition, emission, final = (s[row % len(s)].detach() for s in chain[:4])
    if len(transition) > 1:
        steps = {
            f"step {step} of log_transition": m for step, m in enumerate(transition[: length - 1])
        }
    else:
        steps = {moves: transition[0]} if length > 1 else {}
    suspects = {
        "log_initial": initial,
        **steps,
        "log_emission": emission[:length],
        "log_final": final,
        **more(row),
    }
    for name, scores in suspects.items():
        bad = ~(scores < math.inf)
        if bad.any():
            where = bad.nonzero()[0].tolist()
            by_frame = name == "log_emission" and len(where) == 2
            place = f"frame {where[0]}, {unit} {where[1]}" if by_frame else where
            raise SequenceError(
                f"{name} is {scores[tuple(where)].item()} at {place} for row {row} of the batch. "
                "A score must be finite, or -inf for what is forbidden.",
                row,
            )
    raise SequenceError(f"The scores of row {row} of the batch overflow when added.", row)

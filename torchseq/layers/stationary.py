"""A first state that is drawn from the distribution to which the chain settles."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchseq._core.parts import widen
from torchseq._core.tables import ProbabilityTable
from torchseq._core.tracing import holds, opaque
from torchseq.kernels.logspace import safe_log, softmax

_MOST_SQUARINGS = 80


class Stationary(nn.Module):
    """Stands for ``initial="stationary"``. The layer works it out from the transitions."""

    def forward(self) -> None:
        """Refuse."""
        raise TypeError(
            "A stationary start has no value of its own. Use the layer's initial_probs."
        )


@opaque(lambda matrix: widen(matrix.new_empty(matrix.shape[:-1])))
def settle(log_transition: Tensor) -> Tensor:
    """``[..., K]``: the long-run share of each state, from an even start, in float64.

    Squaring the matrix needs no subtraction, so a small probability keeps its relative accuracy.
    """
    matrix = softmax(widen(log_transition), -1)
    # Waiting at random ends any period, and changes no share.
    matrix = matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    matrix = matrix / matrix.sum(-1, keepdim=True)
    for _ in range(_MOST_SQUARINGS):
        before, matrix = matrix, matrix @ matrix
        matrix = matrix.masked_fill(matrix < 1e-150, 0.0) / matrix.sum(-1, keepdim=True)
        if matrix.is_meta or holds((matrix - before).abs() <= 1e-12 * before):
            break
    return matrix.mean(-2)


def polish(
    table: ProbabilityTable,
    old: tuple[Tensor, Tensor],
    counts: Tensor,
    firsts: Tensor,
    start_of: Callable[[Tensor], Tensor],
) -> None:
    """Move a table on from the M-step that ignored the first states, to the one that does not.

    Args:
        table: The transitions, just updated.
        old: Its ``logits`` and ``support`` before that.
        counts: Of the transitions, with any prior's.
        firsts: The counts of the scores that ``start_of`` makes from the transitions.
        start_of: A differentiable function of the table's log-probabilities.
    """
    from scipy.optimize import minimize

    # A transition that no sequence took may still be what makes a first state possible.
    support = table.support | old[1]
    rows = (counts.sum(-1, keepdim=True) + firsts.sum()).clamp(min=1.0)
    units = (counts + rows * 1e-3).sqrt()

    def loss(logits: Tensor) -> Tensor:
        scores = safe_log(softmax(logits.masked_fill(~support, -math.inf), -1))
        pairs = (counts, scores), (firsts, start_of(scores))
        return -sum((used * own.masked_fill(used == 0, 0.0)).sum() for used, own in pairs)  # type: ignore[return-value]

    def value_and_slope(point: object) -> tuple[float, object]:
        with torch.inference_mode(False), torch.enable_grad():
            scaled = torch.tensor(point, device=counts.device).view(counts.shape).requires_grad_()
            value = loss(scaled / units)
            return value.item(), torch.autograd.grad(value, scaled)[0].flatten().cpu().numpy()

    before, plain = widen(old[0]), widen(table.logits).where(table.support, -30.0)
    before = before.where(old[1], -30.0)
    start = min((plain, before), key=lambda logits: loss(logits).item())
    options = {"maxiter": 50, "ftol": 1e-14, "gtol": 1e-7}
    flat = (start * units).flatten().cpu().numpy()
    found = minimize(value_and_slope, flat, jac=True, method="L-BFGS-B", options=options).x
    best = torch.tensor(found, device=counts.device).view(counts.shape) / units
    table._set(
        "logits", min((start, best), key=lambda logits: loss(logits).item()).where(support, 0.0)
    )
    table.support.copy_(support)

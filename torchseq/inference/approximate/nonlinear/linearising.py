"""Two ways to make a function linear over a Gaussian belief: derivatives, and weighted points."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchseq.inference.approximate.nonlinear.model import ordinary

Function = Callable[[Tensor], Tensor]

MOST_NODES = 2500
_USUAL_NODES, _HIGHEST_ORDER, _SCATTERED = 300, 20, 512


def jacobian(function: Function, states: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The values ``[..., size]`` and derivatives ``[..., size, n]`` at ``states``, ``[..., n]``.

    Each state is copied once for each output, so that one backward pass serves all. With many
    outputs it is copied once for each input, and the backward pass is differentiated.
    """
    tracks, width = torch.is_grad_enabled(), states.shape[-1]
    count = width if size > 4 * width else size
    with torch.inference_mode(False), torch.enable_grad():
        copies = ordinary(states)[..., None, :].expand(*states.shape[:-1], count, width)
        copies = copies if tracks and copies.requires_grad else copies.detach().requires_grad_()
        values = function(copies)
        if not values.requires_grad:
            raise ValueError(
                "Autograd finds no derivative of the transition or the emission by the state. "
                "Write it in torch, or use UKF(), which needs none."
            )
        unit = torch.eye(count, dtype=states.dtype, device=states.device)
        if count == size:
            slopes = gradient(values, copies, unit.expand_as(values), tracks)
        else:
            blank = torch.zeros_like(values, requires_grad=True)
            pulled = gradient(values, copies, blank, True)
            slopes = gradient(pulled, blank, unit.expand_as(pulled), tracks).mT
    return (values if tracks else values.detach())[..., 0, :], slopes


def gradient(outputs: Tensor, inputs: Tensor, weights: Tensor, tracks: bool) -> Tensor:
    """Zeros if ``outputs`` do not depend on ``inputs``."""
    if not outputs.requires_grad:
        return torch.zeros_like(inputs)
    options: dict[str, Any] = {
        "create_graph": tracks,
        "retain_graph": True,
        "materialize_grads": True,
    }
    return torch.autograd.grad(outputs, inputs, weights, **options)[0]


class Rule(NamedTuple):
    """Points ``[P, n]`` and weights ``[P]`` with the mean and covariance of a standard normal."""

    nodes: Tensor
    weights: Tensor
    transform: Tensor | None = None
    """``[1 + k, P]``: takes a function's values to their mean and loading in one product"""

    def points(self, mean: Tensor, root: Tensor) -> Tensor:
        """``[..., P, n]``."""
        return mean[..., None, :] + self.nodes @ root.mT

    def linearise(self, function: Function, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, and the loading: a regression on z, and then a root of what that leaves."""
        values = function(self.points(mean, root)).mT
        if self.transform is not None:
            found = (values - values[..., :1]) @ self.transform.T
            return values[..., 0] + found[..., 0], found[..., 1:]
        centre = values @ self.weights
        gaps = values - centre[..., None]
        slope = gaps @ (self.weights[:, None] * self.nodes)
        return centre, torch.cat([slope, (gaps - slope @ self.nodes.T) * self.weights.sqrt()], -1)


def _rule(device: torch.device, *parts: np.ndarray) -> Rule:
    with torch.inference_mode(False):  # It is cached, and may later be part of a graph.
        return Rule(*(torch.tensor(own, dtype=torch.float64, device=device) for own in parts))


@functools.lru_cache(64)
def sigma_points(size: int, alpha: float, beta: float, kappa: float, device: torch.device) -> Rule:
    """The scaled unscented transform (Wan and van der Merwe, 2000)."""
    if (reach := alpha**2 * (size + kappa)) <= 0:
        raise ValueError(f"kappa must be above minus the size of the state, {-size}, got {kappa}.")
    unit = np.eye(size)
    nodes = math.sqrt(reach) * np.concatenate([np.zeros((1, size)), unit, -unit])
    weights = np.array([1 - size / reach] + [0.5 / reach] * (2 * size))
    # What a line leaves lies in the second differences along each axis.
    bends = np.concatenate([-np.ones((size, 1)), unit / 2, unit / 2], 1)
    values, vectors = np.linalg.eigh(unit / reach + (beta - alpha**2) / reach**2)
    if values[0] < -1e-9 * abs(values).max():
        raise ValueError(
            f"With alpha={alpha}, beta={beta} and kappa={kappa}, the unscented transform can give "
            f"negative variances for a state of size {size}. Raise beta or kappa."
        )
    rest = (vectors * np.sqrt(values.clip(0))).T @ bends
    return _rule(device, nodes, weights, np.concatenate([weights[None], nodes.T * weights, rest]))


@functools.lru_cache(64)
def quadrature(size: int, order: int | None, device: torch.device) -> Rule:
    """A Gauss-Hermite grid with ``order`` points a side, or for a large state Sobol points."""
    if order is not None and order**size > 100 * MOST_NODES:
        raise ValueError(
            f"order={order} needs {order**size:,} points for a state of size {size}, and the limit "
            f"is {100 * MOST_NODES:,}."
        )
    if order is None and 3**size > MOST_NODES:
        source = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
        half = torch.special.ndtri(
            source.draw(max(_SCATTERED, 4 * size), dtype=torch.float64)
        ).numpy()
        nodes = np.concatenate([half, -half])
        nodes = nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / len(nodes))).T
        return _rule(device, nodes, np.full(len(nodes), 1 / len(nodes)))
    order = order or min(max(int(_USUAL_NODES ** (1 / size)), 3), _HIGHEST_ORDER)
    places, shares = np.polynomial.hermite_e.hermegauss(order)
    grid = np.indices([order] * size).reshape(size, -1).T
    return _rule(device, places[grid], (shares / shares.sum())[grid].prod(1))

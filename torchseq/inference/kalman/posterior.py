"""The posterior of a linear-Gaussian state-space model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchseq._core.checks import as_lengths, check_count
from torchseq.inference.kalman.arguments import check_shapes, extend, read_paths
from torchseq.inference.kalman.solver import Solver
from torchseq.inference.posterior import Posterior
from torchseq.inference.results import Gaussians, Information, Paths
from torchseq.inference.scores import common_dtype
from torchseq.kernels.backends import Backend, Problem, choose_backend
from torchseq.kernels.kalman.factors import round_definite
from torchseq.kernels.kalman.model import COV, CROSS, MEAN
from torchseq.kernels.logspace import wide_dtype


class KalmanPosterior(Posterior):
    """The states of ``x' = A x + b + N(0, Q)``, given readings ``y = C x + d + N(0, R)``.

    A query takes O(B T (n³ + n² m)) time, and more by m² (m + n) for each new full R. It runs a
    square-root filter in float64, whatever the type of the arguments, which the results keep. Any
    matrix may be singular as long as ``C P Cᵀ + R`` is not. Results are 0 in padding.

    Each parameter is shared, or has a leading ``[B]``, or ``[B, T]`` for an emission's and
    ``[B, T-1]`` for a transition's. B may be 1.

    Args:
        observations: ``[B, T, m]``. NaN is a missing component.
        lengths: ``[B]``, or None if there is no padding. Padding is never read.
        initial_mean: ``[n]``, of the first frame's state.
        initial_cov: ``[n, n]``.
        transition_matrix: A, ``[n, n]``.
        transition_cov: Q, ``[n, n]``.
        emission_matrix: C, ``[m, n]``.
        emission_cov: R, ``[m, m]``.
        transition_offset: b, ``[n]``.
        emission_offset: d, ``[m]``.
        initial_precision: ``[n, n]``, in place of ``initial_cov``. Where it is singular the prior
            is flat, with a density of 1. R must then be positive definite.
        emission_var: ``[m]``: a diagonal R, in place of ``emission_cov``.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values, which waits for the device. Without it, a row whose
            model is not valid scores NaN.

    Attributes:
        lengths: ``[B]``, int64.
        backend: The backend that runs, with ``"auto"`` resolved.
    """

    def __init__(
        self,
        observations: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        initial_mean: Tensor,
        initial_cov: Tensor | None = None,
        transition_matrix: Tensor,
        transition_cov: Tensor,
        emission_matrix: Tensor,
        emission_cov: Tensor | None = None,
        transition_offset: Tensor | None = None,
        emission_offset: Tensor | None = None,
        initial_precision: Tensor | None = None,
        emission_var: Tensor | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        required = {
            "observations": observations,
            "initial_mean": initial_mean,
            "transition_matrix": transition_matrix,
            "transition_cov": transition_cov,
            "emission_matrix": emission_matrix,
        }
        self._hold(
            required,
            lengths,
            backend,
            validate,
            initial_cov=initial_cov,
            initial_precision=initial_precision,
            transition_offset=transition_offset,
            emission_cov=emission_cov,
            emission_var=emission_var,
            emission_offset=emission_offset,
        )

    @classmethod
    def from_evidence(
        cls,
        precision: Tensor,
        information: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        initial_mean: Tensor,
        initial_cov: Tensor | None = None,
        transition_matrix: Tensor,
        transition_cov: Tensor,
        transition_offset: Tensor | None = None,
        initial_precision: Tensor | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> Self:
        """Return the chain's distribution times ``exp(hᵀx - xᵀJx / 2)`` at every frame.

        Its ``log_likelihood`` is the log of the normaliser. The other arguments are the class's.

        Args:
            precision: J, ``[B, T, n, n]``, or its diagonal ``[B, T, n]``. It may be singular.
            information: h, ``[B, T, n]``. A frame where both are 0 says nothing.
        """
        if isinstance(precision, Tensor) and isinstance(information, Tensor):
            if precision.shape == information.shape and precision.dim():
                precision = precision.diag_embed()
            elif precision.dim() != 4:
                raise ValueError(
                    "precision must have shape [batch, time, n, n], or that of information, "
                    f"{list(information.shape)}, got {list(precision.shape)}."
                )
        required = {
            "information": information,
            "precision": precision,
            "initial_mean": initial_mean,
            "transition_matrix": transition_matrix,
            "transition_cov": transition_cov,
        }
        posterior = cls.__new__(cls)
        posterior._hold(
            required,
            lengths,
            backend,
            validate,
            initial_cov=initial_cov,
            initial_precision=initial_precision,
            transition_offset=transition_offset,
        )
        return posterior

    def _hold(
        self,
        required: dict[str, Tensor],
        lengths: Tensor | Sequence[int] | None,
        backend: Backend,
        validate: bool,
        **optional: Tensor | None,
    ) -> None:
        arguments = required | {k: v for k, v in optional.items() if v is not None}
        name, data = next(iter(required.items()))
        dtype = common_dtype(arguments, name)
        check_shapes(arguments)
        self.lengths = as_lengths(lengths, data.shape[0], data.shape[1], data.device, validate)
        sizes = data.shape[0], data.shape[1], arguments["initial_mean"].shape[-1]
        problem = Problem("kalman", *sizes, wide_dtype(data.device), data.device)
        self.backend = choose_backend(backend, problem)
        self._solver = Solver(arguments, self.lengths, self.backend, validate, dtype)
        self._frames = data.shape[1]

    def log_likelihood(self) -> Tensor:
        """Return log p(observations), ``[B]``. Without a gradient, no state's past is kept."""
        return self._solver.smoothed(0)[0].to(self._solver.dtype)

    def filter(self) -> Gaussians:
        """Return p(state at t | frames up to t).

        Returns:
            ``mean`` of shape ``[B, T, n]``, ``cov`` of shape ``[B, T, n, n]`` and
            ``log_likelihood`` of shape ``[B]``.
        """
        return self._gaussians(*self._solver.filtered())

    def smooth(self) -> Gaussians:
        """Return p(state at t | all frames).

        Returns:
            ``mean`` of shape ``[B, T, n]``, ``cov`` of shape ``[B, T, n, n]`` and
            ``log_likelihood`` of shape ``[B]``.
        """
        return self._gaussians(*self._solver.smoothed(COV))

    def pairwise(self) -> Tensor:
        """Return the smoothed lag-one covariances, ``[B, T-1, n, n]``.

        Entry ``[b, t, i, j]`` is that of component i at frame t with component j at frame t + 1.
        """
        return self._solver.smoothed(CROSS)[CROSS].to(self._solver.dtype)

    def viterbi(self) -> Paths:
        """Return the most probable path of each row, which is the smoothed mean.

        Returns:
            ``states`` of shape ``[B, T, n]``, and ``score`` of shape ``[B]``, the joint
            log-density of that path and the observations.
        """
        mean = self._solver.smoothed(MEAN)[MEAN]
        return Paths(self._result(mean), self._solver.joint(mean).score.to(self._solver.dtype))

    def ffbs(self, num_samples: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw paths by a forward filter and a backward pass, as differentiable functions of noise.

        The samples share one pass over the covariances, and each adds O(B T n (n + m)).

        Returns:
            States of shape ``[num_samples, B, T, n]``.
        """
        states = self._solver.draw(check_count("num_samples", num_samples, 0), generator)
        return states[:, :, : self._frames].to(self._solver.dtype)

    def log_prob(self, states: Tensor) -> Tensor:
        """Return log p(states | observations).

        Where Q or the initial covariance is singular, this is a density over the steps that the
        noise can take, and -inf for any other path. Where R is, only its differences between paths
        have a meaning.

        Args:
            states: ``[B, T, n]`` or ``[S, B, T, n]``. Padding is not read.

        Returns:
            ``[B]``, or ``[S, B]``.
        """
        size, live = self._solver.arguments["initial_mean"].shape[-1], self._solver.live()
        states = read_paths(states, live, self._frames, size, self._solver.validate)
        total, joint = self._solver.smoothed(0)[0], self._solver.joint(states)
        return (joint.score - total).masked_fill(~joint.possible, -math.inf).to(self._solver.dtype)

    def entropy(self) -> Tensor:
        """Return the differential entropy of the whole path, ``[B]``: the mean of ``-log_prob``.

        R must be positive definite.
        """
        return self._solver.entropy().to(self._solver.dtype)

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """Return each frame's most probable state, which for Gaussians is what ``viterbi`` does."""
        return self.viterbi()

    def forecast(self, horizon: int) -> Gaussians:
        """Return p(state | all frames) for the ``horizon`` frames after each row's own end.

        Returns:
            ``mean`` of shape ``[B, horizon, n]``, ``cov`` of shape ``[B, horizon, n, n]`` and
            ``log_likelihood`` of shape ``[B]``.
        """
        arguments = extend(self._solver.arguments, self.lengths, check_count("horizon", horizon, 0))
        longer = dataclasses.replace(
            self._solver, arguments=arguments, lengths=self.lengths + horizon
        )
        total, mean, cov = longer.after(self.lengths, horizon)
        return as_gaussians(total, mean, cov, self._solver.dtype)

    def kl_divergence(self) -> Tensor:
        """Return the Kullback-Leibler divergence of this posterior from the prior, ``[B]``."""
        return self._solver.divergence().to(self._solver.dtype)

    def information_filter(self) -> Information:
        """Return what ``filter`` does in information form, which a flat belief also has.

        Returns:
            ``precision`` of shape ``[B, T, n, n]`` and ``information`` of shape ``[B, T, n]``.
        """
        return self._information(*self._solver.forward_information())

    def backward_information_filter(self) -> Information:
        """Return p(frames after t | state at t), up to a factor. It is 0 at a row's last frame.

        Returns:
            ``precision`` of shape ``[B, T, n, n]`` and ``information`` of shape ``[B, T, n]``.
        """
        return self._information(*self._solver.backward_information())

    def two_filter_smooth(self) -> Gaussians:
        """Return what ``smooth`` does, as the product of the forward and the backward filter."""
        return self._gaussians(*self._solver.two_filters())

    def _result(self, frames: Tensor) -> Tensor:
        return (frames if self._frames else frames[:, :0]).to(self._solver.dtype)

    def _definite_result(self, matrices: Tensor) -> Tensor:
        return self._result(round_definite(matrices, self._solver.dtype))

    def _gaussians(self, total: Tensor, mean: Tensor, cov: Tensor) -> Gaussians:
        return as_gaussians(
            total, mean[:, : self._frames], cov[:, : self._frames], self._solver.dtype
        )

    def _information(self, precision: Tensor, pull: Tensor) -> Information:
        return Information(self._definite_result(precision), self._result(pull))


def as_gaussians(total: Tensor, mean: Tensor, cov: Tensor, dtype: torch.dtype) -> Gaussians:
    """Float64 results in ``dtype``."""
    return Gaussians(mean.to(dtype), round_definite(cov, dtype), total.to(dtype))

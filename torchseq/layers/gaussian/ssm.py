"""The linear-Gaussian state-space layer."""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchseq._core.checks import as_batch, check_count
from torchseq._core.composite import as_leaf, weighted_sum
from torchseq._core.padding import live_frames
from torchseq._core.parts import Statistics, parameter_dtype, under, widen
from torchseq.inference import KalmanPosterior
from torchseq.inference.kalman.arguments import laid_out
from torchseq.inference.kalman.densities import draw_noise
from torchseq.kernels.backends import Backend
from torchseq.kernels.kalman.model import COV, MEAN, apply, symmetric
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.chunked.gaussian import GaussianPasses
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.layers.chunked.posterior import ChunkedPosterior
from torchseq.layers.context import Context
from torchseq.layers.gaussian.chain import ChainLayer, Values
from torchseq.layers.gaussian.equation import Cases, Equation
from torchseq.layers.gaussian.noise import Form, levels_of
from torchseq.layers.gaussian.start.guesses import fill_gaps
from torchseq.layers.gaussian.start.steps import start_from_data
from torchseq.layers.gaussian.structures import Structures


class Moments(NamedTuple):
    """What a model expects at each frame, with nothing observed."""

    mean: Tensor
    """``[B, T, n]``, of the state."""
    cov: Tensor
    """``[B, T, n, n]``."""
    observation_mean: Tensor
    """``[B, T, m]``."""
    observation_cov: Tensor
    """``[B, T, m, m]``."""


class LinearGaussianSSM(Structures, ChainLayer):
    """A linear-Gaussian state-space model. Calling it returns each log-likelihood, ``[B]``.

    With inputs u, the state moves by ``z[t] = A z[t-1] + b + B u[t] + N(0, Q)`` and is read as
    ``x[t] = C z[t] + d + D u[t] + N(0, R)``. Every query takes ``inputs``, ``[B, T, input_dim]``.

    Each parameter is a starting value, None to start from data, or a module. A module gets ``x``
    with its gaps and padding zeroed, unless its first argument is one of the keywords that it may
    name: ``inputs``, ``lengths``, and the mask ``observed``. It returns the parameter, with a
    leading ``[B]`` or ``[B, T]`` if it varies. A transition's entry t is for the step into frame t.

    Args:
        state_dim: n.
        obs_dim: m.
        input_dim: The size of an input that B and D act on. Inputs for modules alone need none.
        initial_mean: ``[n]``, of the first frame's state.
        initial_cov: ``[n, n]``. Any covariance may also be given as variances, or as one number.
            Where it has no variance it never gets any. This and the mean may be ``"stationary"``,
            for what the transitions settle to. Those then learn by gradient steps, even under EM.
        transition_matrix: A, ``[n, n]``.
        transition_cov: Q, ``[n, n]``.
        transition_offset: b, ``[n]``. If only A is given, it is frozen at 0.
        transition_control: B, ``[n, input_dim]``. If only D is given, it is frozen at 0.
        emission_matrix: C, ``[m, n]``.
        emission_cov: R, ``[m, m]``.
        emission_offset: d, ``[m]``. If only C is given, it is frozen at 0.
        emission_control: D, ``[m, input_dim]``. If only B is given, it is frozen at 0.
        transition_noise: The form of Q: ``"full"``; ``"diagonal"``, for which a module returns
            variances; or ``"scaled"``, a multiple of its starting value.
        emission_noise: The form of R.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values.

    Attributes:
        initial, transition, emission: The parts. ``freeze`` takes the name of any one parameter.
    """

    emission: Equation

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        *,
        input_dim: int = 0,
        initial_mean: Any = None,
        initial_cov: Any = None,
        transition_matrix: Any = None,
        transition_cov: Any = None,
        transition_offset: Any = None,
        transition_control: Any = None,
        emission_matrix: Any = None,
        emission_cov: Any = None,
        emission_offset: Any = None,
        emission_control: Any = None,
        transition_noise: Form = "full",
        emission_noise: Form = "full",
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(state_dim, input_dim, backend, validate)
        self.obs_dim = check_count("obs_dim", obs_dim)
        given = {
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "transition_matrix": transition_matrix,
            "transition_cov": transition_cov,
            "transition_offset": transition_offset,
            "transition_control": transition_control,
            "emission_matrix": emission_matrix,
            "emission_cov": emission_cov,
            "emission_offset": emission_offset,
            "emission_control": emission_control,
        }
        dtype, shape = parameter_dtype(*given.values()), (obs_dim, state_dim)
        self._add_chain(given, transition_noise, dtype)
        matrix = (
            torch.randn(shape) / state_dim**0.5 if emission_matrix is None else torch.zeros(shape)
        )
        self._add_equation("emission", matrix, given, emission_noise, dtype)

    @property
    def emission_matrix(self) -> Tensor:
        """``[m, n]``."""
        return self._shown("emission_matrix")

    @property
    def emission_offset(self) -> Tensor:
        """``[m]``."""
        return self._shown("emission_offset")

    @property
    def emission_control(self) -> Tensor:
        """``[m, input_dim]``."""
        return self._shown("emission_control")

    @property
    def emission_cov(self) -> Tensor:
        """``[m, m]``, whatever its form."""
        return self._shown("emission_cov")

    def posterior(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        chunk_size: ChunkSize = None,
    ) -> KalmanPosterior:
        """Run any networks once, and return the distribution of the states.

        Args:
            x: Observations ``[B, T, m]``, or ``[B, T]`` if m is 1. NaN is a missing component.
            lengths: ``[B]``, or None if there is no padding.
            inputs: ``[B, T, input_dim]``, or ``[B, T, ...]`` if only modules read them.
            labels: Must be None.
            chunk_size: For a long sequence: work on so many frames at a time, or with ``"auto"``
                about √T. The result is then a ``ChunkedPosterior``.
        """
        context = self._read(x, lengths, inputs, labels)
        if chunk_size is not None:
            return cast(
                KalmanPosterior, ChunkedPosterior(GaussianPasses(self, context, chunk_size))
            )
        return self._posterior(self._values(context), context)

    def moments(self, length: int, *, inputs: Any = None) -> Moments:
        """Return the means and covariances of states and observations, with nothing observed.

        Each is ``[B, length, ...]``, where B is that of ``inputs``, or 1 if there are none.
        """
        context = self._blind_context(1 if inputs is None else len(inputs), length, inputs)
        prior, matrix, offset, noise = self._prior(context)
        total, mean, cov = prior._solver.filtered()
        noise = noise.diag_embed() if noise.dim() == 3 else noise
        read = apply(matrix, mean) + offset, symmetric(matrix @ cov @ matrix.mT) + noise
        return Moments(*prior._gaussians(total, mean, cov)[:2], *prior._gaussians(total, *read)[:2])

    @torch.no_grad()
    def sample(
        self,
        batch_size: int,
        length: int,
        *,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Draw sequences from the model, under ``inputs`` of shape ``[batch_size, length, ...]``.

        Returns:
            ``states`` of shape ``[batch_size, length, n]`` and ``observations`` of shape
            ``[batch_size, length, m]``.
        """
        prior, matrix, offset, noise = self._prior(self._blind_context(batch_size, length, inputs))
        states = prior._solver.draw(1, generator)[0]
        x = apply(matrix, states) + offset
        return Sample(
            prior._result(states), prior._result(x + draw_noise(noise, x.shape, generator))
        )

    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        inputs: Sequence[Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start from data those parameters that were neither given, changed, frozen nor loaded.

        The states are first guessed: through C if it is known, or else as what the past says about
        the future, in the basis that suits a known A, B or Q. The equations are fitted to that
        guess, and then the sizes of the noises to the likelihood. Nothing in it is random.

        Args:
            sequences: Unpadded observations, each ``[T, m]``.
            labels: Must be None.
            inputs: For each sequence, ``[T, ...]``.
            generator: Not used.
        """
        _refuse_labels(labels)
        if self.needs_data():
            start_from_data(self, sequences, inputs)

    def e_step(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        viterbi: bool = False,
        chunk_size: ChunkSize = None,
    ) -> Expectation:
        """Return one batch's statistics over the posterior."""
        if viterbi:
            raise ValueError(
                "A linear-Gaussian model cannot be trained along its best path, which would shrink "
                "the noise to nothing. Use viterbi=False."
            )
        context = self._read(x, lengths, inputs, labels)
        if chunk_size is not None:
            return GaussianPasses(self, context, chunk_size).e_step()
        values, (closed, open_) = self._values(context), self._learned_terms()
        with torch.inference_mode(False), torch.enable_grad():
            leaves = {
                name: as_leaf(v).requires_grad_(name in closed + open_)
                for name, v in values.items()
            }
            context = Context._make(
                p.detach().clone() if torch.is_tensor(p) else p for p in context
            )
            posterior = self._posterior(leaves, context)
            total, gradients = posterior.log_likelihood(), {}
            if names := closed + open_:
                found = torch.autograd.grad(total.sum(), [leaves[name] for name in names])
                gradients = dict(zip(names, found, strict=True))
        surrogate = total.new_zeros(()) + weighted_sum({n: values[n] for n in open_}, gradients)
        statistics = {}
        if closed:
            regressed = any(name.endswith("matrix") for name in closed)
            with torch.no_grad():
                _, mean, *covs = posterior._solver.smoothed(COV if regressed else MEAN)
            statistics = self._sums(mean, covs[0] if covs else None, context, gradients)
        return Expectation(statistics, total.detach(), surrogate)

    def extra_repr(self) -> str:
        inputs = f", input_dim={self.input_dim}" if self.input_dim else ""
        return f"state_dim={self.state_dim}, obs_dim={self.obs_dim}{inputs}"

    def _read(self, x: Any, lengths: Any, inputs: Any, labels: Any = None) -> Context:
        _refuse_labels(labels)
        x, lengths = as_batch(x, lengths, self.validate)
        if x.dim() == 2 and self.obs_dim == 1:
            x = x[..., None]
        if x.shape[2:] != (self.obs_dim,):
            raise ValueError(
                f"x must have shape [batch, time, {self.obs_dim}], got {list(x.shape)}."
                + " For one sequence, pass x[None] to a query, or [x] to fit."
                * (x.shape[1:] == (self.obs_dim,))
            )
        return self._context(x, lengths, x.shape[1], inputs)

    def _learned_terms(self) -> tuple[list[str], list[str]]:
        """The names of those that an M-step sets, and of those that need gradient steps."""
        stepped, closed, open_ = set(self.gradient_parameters()), [], []
        for name, equation, term in self._terms():
            own = self.transition if name in self._stationary_names() else getattr(equation, term)
            if term in equation.closed_form_terms():
                closed.append(name)
            elif stepped.intersection([own] if isinstance(own, Tensor) else own.parameters()):
                open_.append(name)
        return closed, open_

    def _arguments(self, values: Values, context: Context) -> dict[str, Any]:
        found = super()._arguments(values, context)
        if self.emission.form == "diagonal":
            found["emission_var"] = found.pop("emission_cov")
        return found

    def _posterior(self, values: Values, context: Context) -> KalmanPosterior:
        x, arguments = context.x, self._arguments(values, context)
        if x is None:
            shape = context.lengths.shape[0], context.frames, self.obs_dim
            x = values["initial_mean"].new_full(shape, torch.nan)
        return self._in_own_type(
            KalmanPosterior(
                x, context.lengths, **arguments, backend=self.backend, validate=self.validate
            )
        )

    def _prior(self, context: Context) -> tuple[KalmanPosterior, Tensor, Tensor, Tensor]:
        """The states with nothing observed, and C, the whole offset and R, as the kernels have."""
        prior = self._posterior(self._values(context), context)
        found = prior._solver.arguments
        noise = "emission_var" if "emission_var" in found else "emission_cov"
        matrix, offset, cov = (
            laid_out(n, found[n]) for n in ("emission_matrix", "emission_offset", noise)
        )
        return prior, matrix, offset, cov

    @torch.no_grad()
    def _sums(
        self,
        mean: Tensor,
        cov: Tensor | None,
        context: Context,
        gradients: Values,
        carried: bool = False,
    ) -> Statistics:
        """Each equation's statistics, under its name. A ``carried`` first frame is another's."""
        assert context.x is not None
        parts = {name: part for name, part in self.named_children() if isinstance(part, Equation)}
        mean, cov = mean[:, : context.frames], None if cov is None else cov[:, : context.frames]
        seen, live = (
            context.observed(),
            widen(live_frames(context.lengths, context.frames))[..., None],
        )
        filled = fill_gaps(widen(context.x), seen)
        seen[:, :carried], live[:, :carried] = False, 0.0
        inputs: Any = (
            widen(context.inputs) if self.input_dim and context.inputs is not None else None
        )
        moves = levels_of(mean, live > 0)
        readings = levels_of(filled, seen)
        cases = {
            "initial": Cases(live[:, :1], moves),
            "transition": Cases(
                live[:, 1:],
                moves,
                mean[:, :-1],
                None if inputs is None else inputs[:, 1:],
                None if cov is None else cov[:, :-1],
            ),
            "emission": Cases(widen(seen), readings, mean, inputs, cov),
        }
        statistics: Statistics = {}
        for name, part in parts.items():
            if terms := part.closed_form_terms():
                own = part.statistics(
                    cases[name], {term: gradients[part.names[term]] for term in terms}
                )
                statistics |= under(name, own)
        return statistics


def _refuse_labels(labels: Any) -> None:
    if labels is not None:
        raise TypeError(
            "A linear-Gaussian model takes no labels. For inputs, give fit() inputs=..., or make "
            "each sequence a dict with 'observations' and 'inputs'."
        )

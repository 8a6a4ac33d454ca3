"""The switching state-space layer."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from torchseq._core.checks import as_tensor, check_choice, check_count
from torchseq._core.parts import Statistics, parameter_dtype, under
from torchseq.inference import (
    EP,
    GPB2,
    IMM,
    RBPF,
    Gibbs,
    SwitchingMarginals,
    SwitchingPosterior,
    Variational,
    Viterbi,
)
from torchseq.inference.approximate.filtering import Frames, Method
from torchseq.inference.approximate.gaussian import Normal
from torchseq.inference.approximate.switching.model import Model, Slices
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.kernels.kalman.factors import round_definite
from torchseq.layers.approximate.base import ApproximateLayer
from torchseq.layers.approximate.modes import ModeEquation, reading_sums, step_sums
from torchseq.layers.approximate.start import start_from_data
from torchseq.layers.base import Expectation
from torchseq.layers.gaussian.noise import levels_of
from torchseq.layers.gaussian.start.guesses import fill_gaps
from torchseq.layers.markov import as_part

Form = Literal["full", "diagonal"]

_EQUATIONS = {
    "first": {"offset": "initial_mean", "noise": "initial_cov"},
    "dynamics": {
        "matrix": "transition_matrix",
        "offset": "transition_offset",
        "noise": "transition_cov",
    },
    "sensor": {"matrix": "emission_matrix", "offset": "emission_offset", "noise": "emission_cov"},
}


class SwitchingSample(NamedTuple):
    """Sequences drawn from a ``SwitchingSSM``."""

    modes: Tensor
    """``[B, T]``."""
    states: Tensor
    """``[B, T, n]``."""
    observations: Tensor
    """``[B, T, m]``."""


def _shown(equation: str, term: str, shape: str) -> Any:
    def value(self: Any) -> Tensor:
        view = getattr(self, equation).view()
        found = (
            round_definite(view.spread.matrix(), self._dtype())
            if term == "noise"
            else getattr(view, term)
        )
        return found.to(self._dtype()).expand(self.num_modes, *found.shape[1:])

    return property(value, doc=f"``[K, {shape}]``, whether or not the modes share it.")


class SwitchingSSM(ApproximateLayer):
    """Linear-Gaussian models that a Markov chain switches among. Calling it estimates log p(x).

    With the mode k at frame t, the state moves by ``z[t] = A[k] z[t-1] + b[k] + N(0, Q[k])`` and is
    read as ``x[t] = C[k] z[t] + d[k] + N(0, R[k])``. This constructor starts every parameter from
    data, and ``from_parameters`` takes values.

    Args:
        num_modes: K.
        state_dim: n.
        obs_dim: m.
        switching: What differs among the modes: ``"dynamics"``, ``"observations"`` or ``"both"``.
        transition_noise: The form of Q: ``"full"`` or ``"diagonal"``.
        emission_noise: The form of R.
        method: For training, and for queries that name none. By default ``GPB2()``.
        backend: For the parts of the work that the HMM and Kalman kernels do.
        validate: Whether to check values.

    Attributes:
        initial, transition: The modes' tables of probabilities.
        method: As given.
    """

    _methods = (GPB2, IMM, Viterbi, RBPF, EP, Variational, Gibbs)
    _posterior_class, _sample_class = SwitchingPosterior, SwitchingSample
    _result_class = SwitchingMarginals
    obs_dim: int
    initial: Any
    transition: Any
    first: ModeEquation
    dynamics: ModeEquation
    sensor: ModeEquation

    def __init__(
        self,
        num_modes: int,
        state_dim: int,
        obs_dim: int,
        *,
        switching: Literal["dynamics", "observations", "both"] = "dynamics",
        transition_noise: Form = "full",
        emission_noise: Form = "full",
        method: Method | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(state_dim, GPB2() if method is None else method, validate)
        self.num_modes, self.obs_dim = (
            check_count("num_modes", num_modes),
            check_count("obs_dim", obs_dim),
        )
        check_choice("switching", switching, ("dynamics", "observations", "both"))
        check_choice("backend", backend, BACKEND_NAMES)
        self.backend, self._forms = (
            backend,
            {"first": "full", "dynamics": transition_noise, "sensor": emission_noise},
        )
        for name, form in (
            ("transition_noise", transition_noise),
            ("emission_noise", emission_noise),
        ):
            check_choice(name, form, ("full", "diagonal"))
        moving, reading = (
            [num_modes] * (switching != other) for other in ("observations", "dynamics")
        )
        unit = torch.eye(state_dim)
        values = {
            "initial_mean": torch.zeros(state_dim),
            "initial_cov": unit,
            "transition_matrix": 0.9 * unit.expand(*moving, -1, -1),
            "transition_offset": torch.zeros(*moving, state_dim),
            "transition_cov": 0.19 * unit.expand(*moving, -1, -1),
            "emission_matrix": torch.eye(obs_dim, state_dim).expand(*reading, -1, -1),
            "emission_offset": torch.zeros(*reading, obs_dim),
            "emission_cov": torch.eye(obs_dim).expand(*reading, -1, -1),
        }
        self._add_parts(values, torch.get_default_dtype(), False)

    @classmethod
    def from_parameters(
        cls,
        *,
        initial: Any,
        transition: Any,
        initial_mean: Any,
        initial_cov: Any,
        transition_matrix: Any,
        transition_cov: Any,
        emission_matrix: Any,
        emission_cov: Any,
        transition_offset: Any = None,
        emission_offset: Any = None,
        **options: Any,
    ) -> Self:
        """Return a model that starts from these values.

        Each Gaussian parameter is shared, and stays so in training, or has a leading axis of K
        modes. A shared covariance may also be variances or one number, and Q and R then stay
        diagonal. Where one has no variance it never gets any, and zero probabilities stay zero.

        Args:
            initial: The first mode's probabilities, ``[K]``.
            transition: ``[K, K]``, indexed ``[from, to]``.
            initial_mean: ``[n]``, of the first frame's state.
            initial_cov: ``[n, n]``.
            transition_matrix: A, ``[n, n]``.
            transition_cov: Q, ``[n, n]``.
            emission_matrix: C, ``[m, n]``.
            emission_cov: R, ``[m, m]``.
            transition_offset: b, ``[n]``. By default it is frozen at 0.
            emission_offset: d, ``[m]``. By default it is frozen at 0.
            **options: The class's ``transition_noise``, ``emission_noise``, ``method``, ``backend``
                and ``validate``.
        """
        shape = as_tensor("emission_matrix", emission_matrix).shape
        if len(shape) not in (2, 3):
            raise ValueError(
                f"emission_matrix must have shape [m, n] or [K, m, n], got {list(shape)}."
            )
        for name, cov in (("transition", transition_cov), ("emission", emission_cov)):
            if as_tensor(f"{name}_cov", cov).dim() < 2:
                options.setdefault(f"{name}_noise", "diagonal")
        model = cls(
            as_tensor("initial", initial).numel(), shape[-1], shape[-2], switching="both", **options
        )
        values = {
            "initial": initial,
            "transition": transition,
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "transition_matrix": transition_matrix,
            "transition_offset": [0.0] * shape[-1]
            if transition_offset is None
            else transition_offset,
            "transition_cov": transition_cov,
            "emission_matrix": emission_matrix,
            "emission_offset": [0.0] * shape[-2] if emission_offset is None else emission_offset,
            "emission_cov": emission_cov,
        }
        for name, value in values.items():
            as_tensor(name, value)
        model._add_parts(values, parameter_dtype(*values.values()), True)
        offsets = {"transition_offset": transition_offset, "emission_offset": emission_offset}
        return model.freeze(*(name for name, value in offsets.items() if value is None))

    def _add_parts(self, values: dict[str, Any], dtype: torch.dtype, given: bool) -> None:
        allowed = torch.ones(self.num_modes, self.num_modes, dtype=torch.bool)
        self.initial = as_part("initial", values.get("initial"), allowed[0], dtype)
        self.transition = as_part("transition", values.get("transition"), allowed, dtype)
        for part, names in _EQUATIONS.items():
            sizes = (
                self.num_modes,
                self.obs_dim if part == "sensor" else self.state_dim,
                self.state_dim,
            )
            own = {term: values[name] for term, name in names.items()}
            setattr(self, part, ModeEquation(names, own, sizes, self._forms[part], dtype, given))

    @property
    def initial_probs(self) -> Tensor:
        """``[K]``: the distribution of the first frame's mode."""
        return self.initial.probs

    @property
    def transition_probs(self) -> Tensor:
        """``[K, K]``: p(next mode | mode), indexed ``[from, to]``."""
        return self.transition.probs

    initial_mean = _shown("first", "offset", "n")
    initial_cov = _shown("first", "noise", "n, n")
    transition_matrix = _shown("dynamics", "matrix", "n, n")
    transition_offset = _shown("dynamics", "offset", "n")
    transition_cov = _shown("dynamics", "noise", "n, n")
    emission_matrix = _shown("sensor", "matrix", "m, n")
    emission_offset = _shown("sensor", "offset", "m")
    emission_cov = _shown("sensor", "noise", "m, m")

    @torch.no_grad()
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        """Start from data those parameters that were neither given, changed, frozen nor loaded.

        One linear-Gaussian model is fitted, and an HMM divides its steps or its errors among the
        modes. Each mode is then fitted to its share.

        Args:
            sequences: Unpadded observations, each ``[T, m]``.
            labels: For each, modes ``[T]`` or boolean sets of them ``[T, K]``.
            generator: The source of randomness.
        """
        if self.needs_data():
            start_from_data(self, sequences, labels, generator)

    @torch.no_grad()
    def e_step(
        self, x: Tensor, lengths: Any = None, *, viterbi: bool = False, **options: Any
    ) -> Expectation:
        """Return one batch's statistics under the method's smoother, or along the best modes."""
        posterior = self.posterior(x, lengths, **options)
        if viterbi:
            posterior = posterior.given(posterior.viterbi().modes.clamp(min=0))
            posterior._method = GPB2()  # Along one path it is exact.
        slices, total = posterior._slices(), posterior._total()
        return Expectation(
            self._sums(slices, posterior._frames, ~posterior._void()), total, total.new_zeros(())
        )

    def _sums(self, slices: Slices, frames: Frames, live: Tensor) -> Statistics:
        first = torch.zeros_like(live)
        first[:, 0] = live[:, 0]
        later, read = live & ~first, live & frames.seen.any(2)
        moves = levels_of(slices.summary()[1].where(live[..., None], 0.0), live[..., None])
        found = {
            "initial.counts": slices.probs[first].sum(0),
            "transition.counts": slices.pairs[later].sum(0),
        }
        for name, used in (("first", first), ("dynamics", later)):
            both = Normal(slices.mean[used], slices.cov[used])
            found |= under(
                name, step_sums(getattr(self, name), slices.probs[used], both) | {"levels": moves}
            )
        state = Normal(*(own[read] for own in slices.own()))
        sums = reading_sums(
            self.sensor, slices.probs[read], state, frames.values[read], frames.seen[read]
        )
        return found | under(
            "sensor",
            sums | {"levels": levels_of(fill_gaps(frames.values, frames.seen), frames.seen)},
        )

    def extra_repr(self) -> str:
        sizes = f"num_modes={self.num_modes}, state_dim={self.state_dim}, obs_dim={self.obs_dim}"
        return f"{sizes}, method={self.method}"

    def _named_terms(self) -> dict[str, Any]:
        terms = {
            name: getattr(getattr(self, part), term)
            for part, own in _EQUATIONS.items()
            for term, name in own.items()
        }
        return {"initial": self.initial, "transition": self.transition, **terms}

    def _view(self) -> Model:
        tables = self.initial.wide(), self.transition.wide()
        equations = self.first.view(), self.dynamics.view(), self.sensor.view()
        return Model(*tables, *equations, self._dtype(), self.validate, self.backend)

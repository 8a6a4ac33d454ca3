"""The nonlinear state-space layer."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import arguments_of
from torchseq._core.checks import as_tensor, as_values, refuse
from torchseq._core.parts import parameter_dtype, widen
from torchseq.inference import ADF, EKF, UKF, Gaussians, NonlinearPosterior, Particle
from torchseq.inference.approximate.filtering import Method
from torchseq.inference.approximate.gaussian import Normal, Spread
from torchseq.inference.approximate.nonlinear.model import Model
from torchseq.kernels.kalman.factors import round_definite
from torchseq.layers.approximate.base import ApproximateLayer
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.context import as_inputs
from torchseq.layers.gaussian.noise import Noise, as_noise


class NonlinearSSM(ApproximateLayer):
    """A state-space model with any dynamics and sensor. Calling it estimates log p(x), ``[B]``.

    The state moves by ``z[t] = transition(z[t-1]) + N(0, Q)`` and is read as
    ``x[t] = emission(z[t]) + N(0, R)``. Both get states ``[N, n]`` in the layer's type, and must
    treat each on its own. One that names ``inputs`` gets those of frame t, ``[N, ...]``.

    A covariance is a matrix, or else variances or one number, and then stays diagonal. Where it has
    no variance it never gets any. All the values are starting points for gradient descent.

    Args:
        transition: A module or function that returns ``[N, n]``.
        emission: One that returns ``[N, m]``; or a ``torch.distributions`` object of that shape,
            for ``ADF`` and ``Particle``.
        initial_mean: ``[n]``, of the first frame's state.
        initial_cov: ``[n, n]``.
        transition_cov: Q, ``[n, n]``.
        emission_cov: R, ``[m, m]``, or None if the emission returns a distribution.
        method: For training, and for queries that name none. By default ``UKF()``, or without an
            ``emission_cov`` ``ADF()``. A module that is its proposal is trained too.
        validate: Whether to check values.

    Attributes:
        transition, emission, method: As given.
        initial_mean: A parameter.
    """

    _methods = (EKF, UKF, ADF, Particle)
    _posterior_class, _sample_class, _result_class = NonlinearPosterior, Sample, Gaussians

    def __init__(
        self,
        transition: nn.Module | Callable[..., Tensor],
        emission: nn.Module | Callable[..., Any],
        *,
        initial_mean: Any,
        initial_cov: Any,
        transition_cov: Any,
        emission_cov: Any = None,
        method: Method | None = None,
        validate: bool = True,
    ) -> None:
        size = as_tensor("initial_mean", initial_mean).numel()
        usual = ADF() if emission_cov is None else UKF()
        super().__init__(size, usual if method is None else method, validate)
        for name, function in (("transition", transition), ("emission", emission)):
            if not callable(function):
                raise TypeError(
                    f"{name} must be a module or a function, got {type(function).__name__}."
                )
        self.transition, self.emission = transition, emission
        proposal = getattr(method, "proposal", None)
        self.proposal = proposal if isinstance(proposal, nn.Module) else None
        dtype = parameter_dtype(
            transition, emission, initial_mean, initial_cov, transition_cov, emission_cov
        )
        shapes = [(size,), *[()] * (size == 1)]
        self.initial_mean = nn.Parameter(as_values("initial_mean", initial_mean, *shapes).to(dtype))
        self.initial_noise = _noise("initial_cov", initial_cov, size, dtype)
        self.transition_noise = _noise("transition_cov", transition_cov, size, dtype)
        self.emission_noise, self.obs_dim = None, None
        if emission_cov is not None:
            self.obs_dim = self._reading_size(emission_cov)
            self.emission_noise = _noise("emission_cov", emission_cov, self.obs_dim, dtype)
        if dtype == torch.float64:  # The functions are called in the layer's type.
            self.double()

    @property
    def initial_cov(self) -> Tensor:
        """``[n, n]``."""
        return self._shown(self.initial_noise)

    @property
    def transition_cov(self) -> Tensor:
        """``[n, n]``."""
        return self._shown(self.transition_noise)

    @property
    def emission_cov(self) -> Tensor | None:
        """``[m, m]``, or None if the emission returns a distribution."""
        return None if self.emission_noise is None else self._shown(self.emission_noise)

    def needs_data(self) -> bool:
        """Return False."""
        return False

    def initialize(self, sequences: Sequence[Any], *arguments: Any, **options: Any) -> None:
        """Do nothing: every value was given."""

    def e_step(
        self, x: Tensor, lengths: Any = None, *, viterbi: bool = False, **options: Any
    ) -> Expectation:
        """Return the log-likelihood as the surrogate, so that EM is gradient ascent."""
        if viterbi:
            raise ValueError("A NonlinearSSM cannot be trained along its best path.")
        total = self.log_likelihood(x, lengths, **options)
        return Expectation({}, total.detach(), total.sum())

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, method={type(self.method).__name__}"

    def _closed_form_parts(self) -> dict[str, Any]:
        return {}

    def _anchor(self) -> Tensor:
        return self.initial_mean

    def _shown(self, noise: Noise) -> Tensor:
        return round_definite(_spread(noise).matrix(), self._dtype())

    def _named_terms(self) -> dict[str, Any]:
        terms = {
            f"{own}_cov": getattr(self, f"{own}_noise")
            for own in ("initial", "transition", "emission")
        }
        terms |= {
            "initial_mean": self.initial_mean,
            "transition": self.transition,
            "emission": self.emission,
        }
        return {name: own for name, own in terms.items() if hasattr(own, "requires_grad_")}

    def _view(self) -> Model:
        initial = Normal(widen(self.initial_mean), _spread(self.initial_noise).matrix())
        noise = None if self.emission_noise is None else _spread(self.emission_noise)
        step = _spread(self.transition_noise).matrix()
        return Model(
            self.transition, self.emission, initial, step, noise, self._dtype(), self.validate
        )

    def _read_inputs(self, inputs: Any, lengths: Tensor, frames: int) -> Tensor | None:
        wanted = [own for own in map(_inputs_of, (self.transition, self.emission)) if own]
        if inputs is None and any(own.default is own.empty for own in wanted):
            raise TypeError("The transition or the emission names inputs, but there are none.")
        if inputs is None or not wanted:
            return super()._read_inputs(inputs, lengths, frames)
        inputs = as_inputs(inputs, 0, lengths, frames, self.validate)
        if self.validate:
            refuse("inputs", inputs, ~inputs.isfinite(), "finite, since only x may be missing")
        return inputs

    @torch.no_grad()
    def _reading_size(self, cov: Any) -> int:
        if (given := as_tensor("emission_cov", cov)).dim():
            return len(given)
        if (own := _inputs_of(self.emission)) and own.default is own.empty:
            raise ValueError(
                "An emission that needs inputs cannot show its size, so emission_cov must have a "
                "variance for each channel, as in [0.1]."
            )
        weights = self.emission.parameters() if isinstance(self.emission, nn.Module) else iter(())
        found = self.emission(self.initial_mean.repeat(2, 1).to(next(weights, self.initial_mean)))
        if not isinstance(found, Tensor):
            raise TypeError(
                f"With an emission_cov the emission must return a tensor, got "
                f"{type(found).__name__}. For a distribution, pass emission_cov=None."
            )
        return found[0].numel()


def _inputs_of(function: Any) -> Any:
    """The parameter named ``inputs``, unless that is the first, which takes the states."""
    return dict(list(arguments_of(function).items())[1:]).get("inputs")


def _noise(name: str, value: Any, size: int, dtype: torch.dtype) -> Noise:
    return as_noise(
        name, value, size, "full" if as_tensor(name, value).dim() == 2 else "diagonal", dtype
    )


def _spread(noise: Noise) -> Spread:
    return Spread(noise(), noise.form == "diagonal")

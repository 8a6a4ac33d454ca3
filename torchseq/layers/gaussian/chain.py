"""What layers over a linear-Gaussian chain share: its parameters, and their use in a batch."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import reads_inputs, takes_input
from torchseq._core.checks import as_batch, as_lengths, check_choice, check_count
from torchseq._core.parts import widen
from torchseq.inference import KalmanPosterior
from torchseq.inference.kalman.arguments import laid_out
from torchseq.inference.kalman.solver import Solver
from torchseq.inference.scores import check_sharing
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.kernels.kalman.factors import round_definite
from torchseq.kernels.kalman.model import apply
from torchseq.layers.base import Layer
from torchseq.layers.context import Context, as_inputs, refuse_whole
from torchseq.layers.freezing import Freezing
from torchseq.layers.gaussian.equation import Equation
from torchseq.layers.gaussian.futures import GaussianFuture
from torchseq.layers.gaussian.settling import settled_cov, settled_mean, stable
from torchseq.layers.stationary import Stationary
from torchseq.layers.streams.base import Stream
from torchseq.layers.streams.gaussian import GaussianStream

Values = dict[str, Tensor]
"""The terms of a layer's equations for one batch, in float64, by the layer's names for them."""

_DECAY = 0.9
_SETTLED = ("initial_mean", "initial_cov")


class ChainLayer(Freezing, Layer):
    """A layer with the equations ``initial`` and ``transition``, and maybe ``emission``."""

    initial: Equation
    transition: Equation
    _is_starting = False

    def __init__(self, state_dim: int, input_dim: int, backend: Backend, validate: bool) -> None:
        super().__init__()
        self.state_dim = check_count("state_dim", state_dim)
        self.input_dim = check_count("input_dim", input_dim, 0)
        check_choice("backend", backend, BACKEND_NAMES)
        self.backend, self.validate = backend, validate
        self._shapes: dict[str, tuple[int, ...]] = {}

    def _add_chain(self, given: dict[str, Any], form: str, dtype: torch.dtype) -> None:
        for name in _SETTLED:
            if isinstance(given[name], str):
                check_choice(name, given[name], ("stationary",))
                given[name] = Stationary()
        self._add_equation("initial", None, given, "full", dtype)
        matrix = _DECAY * torch.eye(self.state_dim)
        self._add_equation("transition", matrix, given, form, dtype, 1 - _DECAY**2)
        # The M-step would leave out what a stationary first state says about the transitions.
        self.transition.has_closed_form = not self._stationary_names()

    def stream(self, batch_size: int = 1, lag: int = 0) -> Stream:
        """See ``Layer.stream``."""
        return GaussianStream(self, batch_size, lag)

    def _add_equation(
        self,
        name: str,
        matrix: Tensor | None,
        given: dict[str, Any],
        form: str,
        dtype: torch.dtype,
        variance: float = 1.0,
    ) -> None:
        """``matrix`` is its placeholder, and ``given`` holds the constructor's arguments."""
        size = self.state_dim if matrix is None else len(matrix)
        names = {"offset": "initial_mean", "noise": f"{name}_cov"}
        placeholders = {"offset": torch.zeros(size)}
        if matrix is not None:
            placeholders["matrix"] = matrix
            if self.input_dim:
                placeholders["control"] = torch.zeros(size, self.input_dim)
            elif given[f"{name}_control"] is not None:
                raise ValueError(f"{name}_control needs input_dim, the size of an input.")
            names |= {term: f"{name}_{term}" for term in placeholders}
        self._shapes |= {names[term]: tuple(value.shape) for term, value in placeholders.items()}
        self._shapes[names["noise"]] = (size,) if form == "diagonal" else (size, size)
        own = {term: given[full] for term, full in names.items()}
        setattr(self, name, Equation(names, placeholders, own, form, dtype, variance))
        # Whoever writes an equation down means that what they leave out is not in it.
        if own.get("matrix") is not None and own["offset"] is None:
            self.freeze(names["offset"])
        controls = (value for key, value in given.items() if key.endswith("control"))
        if "control" in own and own["control"] is None and any(c is not None for c in controls):
            self.freeze(names["control"])

    def _named_terms(self) -> dict[str, Any]:
        return {name: getattr(equation, term) for name, equation, term in self._terms()}

    @property
    def initial_mean(self) -> Tensor:
        """``[n]``."""
        return self._shown("initial_mean")

    @property
    def initial_cov(self) -> Tensor:
        """``[n, n]``."""
        return self._shown("initial_cov")

    @property
    def transition_matrix(self) -> Tensor:
        """``[n, n]``."""
        return self._shown("transition_matrix")

    @property
    def transition_offset(self) -> Tensor:
        """``[n]``."""
        return self._shown("transition_offset")

    @property
    def transition_control(self) -> Tensor:
        """``[n, input_dim]``."""
        return self._shown("transition_control")

    @property
    def transition_cov(self) -> Tensor:
        """``[n, n]``, whatever its form."""
        return self._shown("transition_cov")

    @property
    def stationary_mean(self) -> Tensor:
        """``[n]``: the mean that the state settles to, with inputs of 0."""
        return self._settled("initial_mean", self._fixed).to(self._dtype())

    @property
    def stationary_cov(self) -> Tensor:
        """``[n, n]``: the covariance that the state settles to, ``P = A P Aᵀ + Q``."""
        return round_definite(self._settled("initial_cov", self._fixed), self._dtype())

    def _stationary_names(self) -> list[str]:
        names = self.initial.names.items()
        return [name for term, name in names if isinstance(getattr(self.initial, term), Stationary)]

    def _settled(self, name: str, value_of: Callable[[str], Tensor]) -> Tensor:
        """The stationary value of ``initial_mean`` or ``initial_cov``."""
        own = "transition_offset" if name == "initial_mean" else "transition_cov"
        matrix, total = value_of("transition_matrix"), value_of(own)
        if matrix.dim() > 3 or total.dim() > len(self._shapes[name]) + 1:
            raise ValueError(
                "A stationary start needs transitions that are the same at every step."
            )
        solve = settled_mean if name == "initial_mean" else settled_cov
        return solve(stable(matrix, self._is_starting), total)

    def _terms(self) -> Iterator[tuple[str, Equation, str]]:
        """Each parameter's name, its equation, and which term of that it is."""
        for equation in self.children():
            if isinstance(equation, Equation):
                yield from ((name, equation, term) for term, name in equation.names.items())

    def _fixed(self, name: str) -> Tensor:
        """A parameter that is the same for every batch, in float64. A covariance is a matrix."""
        found = [(equation, term) for own, equation, term in self._terms() if own == name]
        if not found:
            raise TypeError(f"The model has no {name}, since its input_dim is 0.")
        [(equation, term)] = found
        if name in self._stationary_names():
            return self._settled(name, self._fixed)
        if (network := equation.network(term)) is not None:
            raise TypeError(
                f"{name} comes from a module ({type(network).__name__}), for each batch."
            )
        value = equation.value(term)
        return value.diag() if term == "noise" and value.dim() == 1 else value

    def _shown(self, name: str) -> Tensor:
        """The parameter itself where one holds the whole value, and otherwise a computed tensor."""
        value, dtype = self._fixed(name), self._dtype()
        [own] = [getattr(equation, term) for key, equation, term in self._terms() if key == name]
        if isinstance(own, Tensor) and own.shape == value.shape:
            return own
        return round_definite(value, dtype) if name.endswith("cov") else value.to(dtype)

    def _context(self, x: Tensor | None, lengths: Tensor, frames: int, inputs: Any) -> Context:
        if inputs is None:
            if self.input_dim:
                raise ValueError(
                    f"The model has input_dim={self.input_dim}, so it needs inputs of shape "
                    f"[batch, time, {self.input_dim}]. In validation data or a dataset, make each "
                    "sequence a dict with 'observations' and 'inputs'."
                )
            return Context(x, lengths, frames, None)
        if not self.input_dim and not any(map(reads_inputs, self._networks())):
            raise ValueError(
                "There are inputs, but input_dim is 0 and no module's forward names 'inputs'."
            )
        inputs = as_inputs(inputs, self.input_dim, lengths, frames, self.validate)
        return Context(x, lengths, frames, inputs)

    def _blind_context(self, batch_size: int, length: int, inputs: Any) -> Context:
        """A batch with nothing observed."""
        shape = check_count("batch_size", batch_size, 0), check_count("length", length, 0)
        lengths = as_lengths(None, *shape, self._anchor().device, False)
        return self._context(None, lengths, length, inputs)

    def _networks(self) -> list[nn.Module]:
        found = (equation.network(term) for _, equation, term in self._terms())
        return [network for network in found if network is not None]

    def _values(self, context: Context) -> Values:
        """Run each network once."""
        values = {}
        for name, equation, term in self._terms():
            if (network := equation.network(term)) is None:
                values[name] = equation.value(term)
            elif not isinstance(network, Stationary):
                values[name] = self._checked(name, context.run(name, network), context)
        for name in self._stationary_names():
            whole = dict(values)
            if self.transition.form == "diagonal":
                whole["transition_cov"] = whole["transition_cov"].diag_embed()
            values[name] = self._settled(name, whole.__getitem__)
        return values

    def _window_values(self, window: Context) -> Values:
        """As ``_values``, for a window of a longer sequence."""
        values = self._values(window)
        for name, equation, term in self._terms():
            network = equation.network(term)
            if network is not None and takes_input(network) and not self._is_stepwise(name, values):
                refuse_whole(name, network)
        return values

    def _is_stepwise(self, name: str, values: Values) -> bool:
        return values[name].dim() == len(self._shapes[name]) + 2

    def _window_solver(self, window: Context) -> Solver:
        return self._posterior(self._window_values(window), window)._solver

    @abstractmethod
    def _read(self, x: Any, lengths: Any, inputs: Any, labels: Any = None) -> Context: ...

    @abstractmethod
    def _posterior(self, values: Values, context: Context) -> KalmanPosterior: ...

    def _continued(self, values: Values, context: Context, longer: Context) -> KalmanPosterior:
        """The posterior of ``longer``, in which nothing is observed beyond ``context``."""
        return self._posterior(values, longer)

    def _future(
        self,
        x: Tensor,
        lengths: Any,
        horizon: int,
        future_inputs: Any,
        *,
        inputs: Any = None,
        labels: Any = None,
    ) -> GaussianFuture:
        x = as_batch(x, lengths, False)[0]
        context = self._read(x if x.is_floating_point() else widen(x), lengths, inputs, labels)
        longer = context.extended(horizon, future_inputs, self.validate)
        return GaussianFuture(self, context, longer, x.dim() == 2)

    def _checked(self, name: str, value: Any, context: Context) -> Tensor:
        """A network's result, with one value for each step if it had one for each frame."""
        if not isinstance(value, Tensor):
            raise TypeError(f"The {name} module must return a tensor, got {type(value).__name__}.")
        base, batch, frames = self._shapes[name], context.lengths.shape[0], context.frames
        forms = [base, (batch, *base)] + [(batch, frames, *base)] * (not name.startswith("initial"))
        stepwise = name.startswith("transition")
        forms += [(batch, max(frames - 1, 0), *base)] * stepwise
        try:
            check_sharing(f"The result of the {name} module", value, forms)
        except ValueError as error:
            part = name.removesuffix("_cov")
            hint = len(base) == 2 and part in ("transition", "emission")
            raise ValueError(
                f"{error}" + f" For variances, set {part}_noise='diagonal'." * hint
            ) from None
        by_frame = stepwise and value.dim() == len(base) + 2 and value.shape[1] == frames
        return widen(value[:, 1:] if by_frame else value)

    def _arguments(self, values: Values, context: Context) -> dict[str, Any]:
        """The posterior's keywords. An input acts on its own frame and on the step into it."""
        found = dict(values)
        if self.transition.form == "diagonal":
            found["transition_cov"] = found["transition_cov"].diag_embed()
        for part, start in (("transition", 1), ("emission", 0)):
            if (control := found.pop(f"{part}_control", None)) is not None:
                assert context.inputs is not None
                pushed = apply(
                    laid_out("emission_matrix", control), widen(context.inputs[:, start:])
                )
                found[f"{part}_offset"] = (
                    laid_out("emission_offset", found[f"{part}_offset"]) + pushed
                )
        return found

    def _in_own_type(self, posterior: KalmanPosterior) -> KalmanPosterior:
        """The arguments are float64, in which a covariance keeps its rank. The results are not."""
        posterior._solver.dtype = self._dtype()
        return posterior

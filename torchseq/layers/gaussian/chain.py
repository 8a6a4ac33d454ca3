"""What layers over a linear-Gaussian chain share: its parameters, and their use in a batch."""

from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_lengths, check_choice, check_count
from torchseq._core.parts import widen, working_dtype
from torchseq.inference import KalmanPosterior
from torchseq.inference.kalman.arguments import laid_out
from torchseq.inference.scores import check_sharing
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.kernels.kalman.factors import round_definite
from torchseq.kernels.kalman.model import apply, identity, symmetric
from torchseq.layers.base import Layer
from torchseq.layers.gaussian.context import Context, as_inputs, reads_inputs
from torchseq.layers.gaussian.equation import Equation

Values = dict[str, Tensor]
"""The terms of a layer's equations for one batch, in float64, by the layer's names for them."""

_DECAY = 0.9
_DOUBLINGS = 48


class ChainLayer(Layer):
    """A layer with the equations ``initial`` and ``transition``, and maybe ``emission``."""

    initial: Equation
    transition: Equation

    def __init__(self, state_dim: int, input_dim: int, backend: Backend, validate: bool) -> None:
        super().__init__()
        self.state_dim = check_count("state_dim", state_dim)
        self.input_dim = check_count("input_dim", input_dim, 0)
        check_choice("backend", backend, BACKEND_NAMES)
        self.backend, self.validate = backend, validate
        self._shapes: dict[str, tuple[int, ...]] = {}

    def _add_chain(self, given: dict[str, Any], form: str, dtype: torch.dtype) -> None:
        self._add_equation("initial", None, given, "full", dtype)
        matrix = _DECAY * torch.eye(self.state_dim)
        self._add_equation("transition", matrix, given, form, dtype, 1 - _DECAY**2)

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

    def freeze(self, *names: str) -> Self:
        """Keep parameters as they are in training. Their names are the constructor's."""
        return self._set_learned(names, False)

    def unfreeze(self, *names: str) -> Self:
        """Have training change parameters. Their names are the constructor's."""
        return self._set_learned(names, True)

    def _set_learned(self, names: tuple[str, ...], learned: bool) -> Self:
        terms = {name: getattr(equation, term) for name, equation, term in self._terms()}
        for name in names:
            check_choice("A parameter's name", name, list(terms))
        for name in names:
            terms[name].requires_grad_(learned)
        return self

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
        matrix = self._stable_matrix()
        mean = torch.linalg.solve(identity(matrix) - matrix, self._fixed("transition_offset"))
        return mean.to(self._dtype())

    @property
    def stationary_cov(self) -> Tensor:
        """``[n, n]``: the covariance that the state settles to, ``P = A P Aᵀ + Q``."""
        power, total = self._stable_matrix(), self._fixed("transition_cov")
        for _ in range(_DOUBLINGS):
            power, total = power @ power, total + power @ total @ power.mT
        return round_definite(symmetric(total), self._dtype())

    def _stable_matrix(self) -> Tensor:
        matrix = self._fixed("transition_matrix")
        radius = torch.linalg.eigvals(matrix.detach()).abs().max().item()
        if radius > 1 - 1e-10:
            raise ValueError(
                f"The state never settles: transition_matrix has an eigenvalue of size {radius:g}, "
                "and all must be below 1."
            )
        return matrix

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

    def _anchor(self) -> Tensor:
        """A parameter with the model's type and device."""
        tensors = [t for t in (*self.parameters(), *self.buffers()) if t.is_floating_point()]
        return tensors[0] if tensors else torch.empty(0)

    def _dtype(self) -> torch.dtype:
        return working_dtype(self._anchor())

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
            else:
                values[name] = self._checked(name, context.run(name, network), context)
        return values

    def _checked(self, name: str, value: Any, context: Context) -> Tensor:
        """A network's result, with one value for each step if it had one for each frame."""
        if not isinstance(value, Tensor):
            raise TypeError(f"The {name} module must return a tensor, got {type(value).__name__}.")
        base, batch, frames = self._shapes[name], len(context.lengths), context.frames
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

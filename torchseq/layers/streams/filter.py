"""The filter of an HMM that reads one frame at a time, made quick for small chunks."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchseq._core.checks import as_tensor
from torchseq._core.errors import counting_from
from torchseq._core.padding import take_frames
from torchseq._core.parts import widen
from torchseq.inference import Marginals
from torchseq.kernels.logspace import finite_or_zero, logsumexp, softmax
from torchseq.kernels.sweep.autograd import nothing_known, sweep
from torchseq.layers.context import Context
from torchseq.layers.streams.discrete import DiscreteStream

# Up to this many terms, launching a sweep takes longer than the plain sums do.
_SMALL = 1 << 17
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class _Shortcut:
    """What can be worked out once for the model's present values."""

    def __init__(self, model: Any) -> None:
        from torchseq.kernels.sweep.cpu.driver import Advance

        emission = model.emission
        # A subclass or a hook may score otherwise.
        own = type(emission).__module__.startswith("torchseq.") and not _is_hooked(emission)
        own = own and emission is not None and model._device().type == "cpu"
        self.scorer = getattr(emission, "_quick_scorer", lambda: None)() if own else None
        modules = [model, *model.initial.modules(), *model.transition.modules()]
        modules += emission.modules() if self.scorer else []
        self._emission = emission if self.scorer else None
        self._children = [(m._modules, dict(m._modules)) for m in modules if m._modules]
        self._values = [
            (holder, name, value.data_ptr(), (memory := _bytes_of(value)), memory.tobytes())
            for module in modules
            for holder in (module._parameters, module._buffers)
            for name, value in holder.items()
            if value is not None and value.is_cpu
        ]
        initial = model._fixed_score("initial")
        transition = model._masked(model._fixed_score("transition"))
        self.dtype, size = transition.dtype, model.num_states
        plain = all(
            type(m).__module__.startswith("torchseq.") for m in (model.initial, model.transition)
        )
        valid = plain and (initial < math.inf).all() and (transition < math.inf).all()
        fits = valid and transition.shape == (size, size) and transition.is_cpu
        fits = fits and model.backend in ("auto", "numba")
        self.advance = Advance(widen(initial), widen(transition)) if fits else None

    def is_current(self) -> bool:
        """Values are compared, which notices every way of changing them."""
        for holder, name, address, memory, old in self._values:
            if holder[name].data_ptr() != address or memory.tobytes() != old:
                return False
        return not _is_hooked(self._emission) and all(new == old for new, old in self._children)


def _bytes_of(value: Tensor) -> np.ndarray:
    """A view, which keeps the memory alive so that nothing else can take its address."""
    return value.detach().view(_INTEGERS[value.element_size()]).numpy()


def _is_hooked(module: Any) -> bool:
    return module is not None and bool(module._forward_hooks or module._forward_pre_hooks)


class FilterStream(DiscreteStream):
    """A small chunk moves a normalised belief on in place. Any other takes the general way."""

    def __init__(self, model: Any, batch_size: int) -> None:
        super().__init__(model, batch_size, 0)
        self._shortcut: _Shortcut | None = None
        self._state["belief"] = self._state["total"].new_zeros(batch_size, model.num_states)

    def update(self, chunk: Any, lengths: Any = None, *, inputs: Any = None) -> Marginals:
        """See ``Stream.update``."""
        if lengths is None and inputs is None and (found := self._quickly(chunk)) is not None:
            return found
        return super().update(chunk, lengths, inputs=inputs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_shortcut": None}  # It holds addresses.

    def _quickly(self, x: Any) -> Marginals | None:
        model, state = self._model, self._state
        x = as_tensor("x", x) if isinstance(x, np.ndarray) else x
        if type(x) is not Tensor or not x.is_cpu or x.dim() < 2 or x.shape[0] != self.batch_size:
            return None
        if not 0 < x.shape[0] * x.shape[1] * model.num_states**2 <= _SMALL or x.is_complex():
            return None
        if self._shortcut is None or not self._shortcut.is_current():
            with torch.no_grad():
                self._shortcut = _Shortcut(model)
        shortcut = self._shortcut
        if shortcut.advance is None or (scores := self._quick_scores(x, shortcut)) is None:
            return None
        dtype = (
            shortcut.dtype if shortcut.scorer else torch.promote_types(shortcut.dtype, scores.dtype)
        )
        scores, total = scores.double().contiguous(), state["log_likelihood"]
        probs = torch.empty_like(scores, dtype=dtype)
        if not shortcut.advance(scores, probs, state["belief"], total, state["position"]):
            return None
        self._dtype = dtype
        return Marginals(probs, total.to(dtype, copy=True))

    def _quick_scores(self, x: Tensor, shortcut: _Shortcut) -> Tensor | None:
        model = self._model
        if shortcut.scorer is not None and x.dtype is not torch.bfloat16:
            with np.errstate(all="ignore"):
                found = shortcut.scorer((x.detach() if x.requires_grad else x).numpy())
            return None if found is None else torch.from_numpy(found)
        if model.emission is not None:
            with torch.no_grad(), self._locating():
                x = model._score("emission", model._read(x, None, None), {})
        return x.detach() if x.shape[2:] == (model.num_states,) else None

    def _cost(self) -> int:
        return self._model.num_states

    def _locating(self) -> Any:
        return counting_from(self._state["position"])

    def _advance(self, piece: Context) -> list[Tensor]:
        model, state = self._model, self._state
        posterior = model._posterior(model._scores(piece), piece.lengths)
        posterior._check_scores()
        trellis, moved = posterior._trellis(), piece.lengths > 0
        predicted = logsumexp(state["belief"][:, :, None] + trellis.transition[:, 0], 1)
        trellis = trellis._replace(
            initial=predicted.where(state["position"][:, None] > 0, trellis.initial)
        )
        ahead = sweep(trellis, nothing_known(trellis), posterior.backend)
        last = take_frames(ahead.left, piece.lengths - 1, 1)[:, 0]
        gain = last.logsumexp(1)
        self._state = state | {
            "position": state["position"] + piece.lengths,
            "log_likelihood": state["log_likelihood"]
            + (ahead.shifts.sum(1) + gain).where(moved, 0.0),
            "belief": (last - finite_or_zero(gain)[:, None])
            .where(moved[:, None], state["belief"])
            .contiguous(),
        }
        self._dtype = posterior._chain.emission.dtype
        return [softmax(ahead.left, 2)]

    def _ending(self) -> tuple[list[Tensor], Tensor]:
        state, final = self._state, self._model.log_final
        gain = 0.0 if final is None else (state["belief"] + final).logsumexp(1)
        return self._blank(0), (state["log_likelihood"] + gain).where(state["position"] > 0, 0.0)

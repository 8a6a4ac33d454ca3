"""What the posteriors of approximate methods share."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.checks import check_count
from torchseq._core.padding import fill_rows
from torchseq._core.sampling import draw_seed, seeded
from torchseq.inference.approximate.filtering import (
    HISTORY,
    SUMMARY,
    TOTAL,
    Filter,
    Frames,
    Run,
    run,
)
from torchseq.inference.approximate.gaussian import semidefinite
from torchseq.inference.posterior import Posterior
from torchseq.kernels.kalman.factors import round_definite


@dataclasses.dataclass(eq=False)
class Approximation(Posterior):
    """A method's view of a batch. Queries share its runs, and its random numbers."""

    _model: Any
    _frames: Frames
    _method: Any
    _count: int
    """The batch's own number of frames, which may be 0"""
    _generator: dataclasses.InitVar[torch.Generator | None]

    def __post_init__(self, _generator: torch.Generator | None) -> None:
        self.lengths, self._runs = self._frames.lengths, dict[Any, Any]()
        self._seed = draw_seed(_generator) if is_random(self._method) else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._method})"

    def log_likelihood(self) -> Tensor:
        """Return the method's estimate of log p(observations), ``[B]``."""
        return self._total().to(self._model.dtype)

    def filter(self) -> Any:
        """Return the moments of each frame's state, given the frames up to it."""
        found = self._run(SUMMARY)
        return self._result([own[:, : self._count] for own in found.summary], found.total)

    def forecast(self, horizon: int) -> Any:
        """Return the moments of the ``horizon`` states after each row's own end."""
        if self._frames.inputs is not None:
            raise TypeError("With inputs, call the layer's forecast, which takes future_inputs.")
        return Future(self, check_count("horizon", horizon, 0), None, False).forecast()

    def _total(self) -> Tensor:
        return self._run(TOTAL).total

    def _void(self) -> Tensor:
        """``[B, T]``: padding, and impossible rows."""
        return ~self._frames.live() | self._total().isneginf()[:, None]

    def _cut(self, frames: Tensor, blank: float = 0) -> Tensor:
        return fill_rows(frames, self._void(), blank)[:, : self._count]

    def _filter(self) -> Filter:
        return self._method

    def _ending(self) -> tuple[Filter, Any]:
        """A filter, and its carry at each row's last frame."""
        return self._filter(), self._run(TOTAL).last

    def _result(self, fields: list[Tensor], total: Tensor) -> Any:
        return self._model.result(fields, total)

    def _with(self, frames: Frames) -> Self:
        changed = copy.copy(self)
        changed._frames, changed._runs = frames, {}
        return changed

    def _run(self, depth: int) -> Run:
        """Any earlier run that kept as much serves."""
        done = (own for own in range(depth, HISTORY + 1) if (own, *grad_mode()) in self._runs)
        kept = next(done, depth)
        return self._once(kept, lambda: run(self._filter(), self._model, self._frames, kept))

    def _once(self, name: Any, work: Callable[[], Any], stage: int = 0) -> Any:
        if (key := (name, *grad_mode())) not in self._runs:
            with self._drawing(stage):
                self._runs[key] = work()
        return self._runs[key]

    @contextlib.contextmanager
    def _drawing(self, stage: int) -> Iterator[None]:
        """Have each ``stage`` of the work draw the same numbers whenever it is done."""
        source = None if self._seed is None else torch.Generator().manual_seed(self._seed + stage)
        with seeded(source, self.lengths.device):
            yield


def is_random(method: Any) -> bool:
    """Whether a method draws random numbers."""
    return hasattr(method, "num_particles") or hasattr(method, "num_samples")


def grad_mode() -> tuple[bool, bool]:
    """What a kept result must have been computed under, to be of use now."""
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled()


def rounded(fields: list[Tensor], total: Tensor, dtype: torch.dtype) -> list[Tensor]:
    """Fields that end in a covariance, and then the log-likelihood, in ``dtype``."""
    cov = round_definite(semidefinite(fields[-1]), dtype)
    return [*(own.to(dtype) for own in fields[:-1]), cov, total.to(dtype)]


class Future:
    """The ``horizon`` frames after each row's end. ``scalar`` says that a frame has no axis."""

    def __init__(
        self, posterior: Approximation, horizon: int, inputs: Tensor | None, scalar: bool
    ) -> None:
        self._posterior, self._model, self._scalar = posterior, posterior._model, scalar
        self._horizon, self._frames = horizon, posterior._frames.blank(horizon, inputs)

    def _run(self, depth: int) -> tuple[Filter, Run]:
        method, last = self._posterior._ending()
        with self._posterior._drawing(2):
            start = last, self._posterior.lengths > 0
            return method, run(method, self._model, self._frames, depth, start)

    def forecast(self) -> Any:
        """See ``Layer.forecast``."""
        total, found = self._posterior.log_likelihood(), self._run(SUMMARY)[1].summary
        fields = [fill_rows(own[:, : self._horizon], total.isneginf(), 0.0) for own in found]
        return self._posterior._result(fields, total)

    def predictive(self) -> Distribution:
        """See ``Layer.predictive``."""
        method, found = self._run(HISTORY)
        return self._model.predictive(method, found.history, self._frames.inputs, self._scalar)

    def simulate(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        """The fields of ``Layer.simulate``'s result."""
        (method, last), lengths = self._posterior._ending(), self._posterior.lengths
        with seeded(generator, lengths.device):
            start = method._draw(last, count), lengths > 0  # type: ignore[attr-defined]
            found = self._model.sample(self._frames, count, start)
        found = [own.movedim(2, 0)[:, :, : self._horizon] for own in found]
        return [*found[:-1], found[-1][..., 0] if self._scalar else found[-1]]

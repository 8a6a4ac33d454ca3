"""Allocate results and working memory, and launch the kernels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.cpu.arguments import count_parts, fit_width
from torchseq.kernels.kalman.cpu import backward, chunks, forward, smoother
from torchseq.kernels.kalman.cpu import scan as scan_pass
from torchseq.kernels.kalman.cpu.parameters import DIAGONAL, EVIDENCE, FULL
from torchseq.kernels.kalman.model import COV, Model, Moments, moment_shapes
from torchseq.kernels.native.memory import empty
from torchseq.kernels.native.task import Scratch, launch

_WIDEST = 16
_PARAMETERS = Model._fields[1:-1]
# Threads whose sums lie closer than this take cache lines from each other.
_GAP = 512


def _doubles(count: int) -> Scratch:
    return Scratch(count, torch.float64)


def _whole_vectors(count: int, width: int) -> int:
    return -(-count // width) * width


class _Launcher:
    """The arguments that all kernels share, for one model."""

    def __init__(self, model: Model, depth: int) -> None:
        batch, self.frames, channels, states = model.sizes()
        copies = math.prod(model.observations.shape[:-3])
        self.width = fit_width(states, _WIDEST)
        self.size, self.span = (_whole_vectors(n, self.width) for n in (states, channels))
        self.square, self.gains = max(states, 4) * self.size, channels * self.size
        work = self.frames * (32 + (self.square + self.gains) // self.width)
        self.parts = count_parts(batch * copies, work)
        order, edges = chunks.plan(model, copies, self.parts)
        self.parts = min(self.parts, len(edges) - 1)
        self.most_rows = int(edges.diff().max())
        self.dense = self.span if model.is_diagonal() else channels * self.span
        form = DIAGONAL if model.is_diagonal() else FULL
        shapes = moment_shapes(model, depth)
        self.results = Moments._make(empty(shape, torch.float64) for shape in shapes)
        self.shared: dict[str, Any] = {
            **self.results._asdict(),
            "observations": model.observations.contiguous(),
            "lengths": model.lengths.repeat(copies),
            "order": order,
            "edges": edges,
            "chunks": len(edges) - 1,
            "most_rows": self.most_rows,
            "form": EVIDENCE if model.emission_matrix is None else form,
            "depth": depth,
            "batch": batch,
            "frames": self.frames,
            "channels": channels,
            "states": states,
            "size": self.size,
            "span": self.span,
            "narrow": self.size == self.width,
            "seen": Scratch(channels, torch.int64),
            "totals": _doubles(self.most_rows),
        }
        for name in _PARAMETERS:
            part = getattr(model, name)
            part = model.initial_mean[..., :0] if part is None else part
            if copies > 1 and name in _PARAMETERS[:2]:
                part = part.flatten(0, 1)
            elif part.dim() == 4 and name in _PARAMETERS[:2]:
                part = part[0]
            step = math.prod(part.shape[2:])
            self.shared[name] = part.contiguous()
            self.shared[f"{name}_rows"] = part.shape[1] * step if len(part) > 1 else 0
            self.shared[f"{name}_steps"] = step if part.shape[1] > 1 else 0
        for size, names in (
            (self.square, ("root", "before", "unit", "link", "transposed", "noise_root")),
            (3 * self.square, ("stack", "rest")),
            (self.size, ("vector", "bounds")),
            (self.span, ("values", "pivots", "weights", "kept", "spreads")),
            (self.gains, ("sensors", "raw_sensors", "gains", "lag_gains")),
            (max(self.square, self.dense), ("schur", "columns", "whiten", "units")),
            (self.most_rows * self.size, ("means",)),
        ):
            self.shared |= dict.fromkeys(names, _doubles(size))

    def run(self, kernel: Any, record: int, trail: int, lagged: bool, **more: Any) -> Moments:
        """Launch a kernel that keeps so many numbers for each update, and each frame of a row."""
        places = self.parts * self.frames
        launch(
            kernel,
            self.width,
            self.parts,
            **self.shared,
            **more,
            records=record > 0,
            lagged=lagged,
            record_size=record,
            trail_size=trail,
            tape=empty((places * record,), torch.float64),
            trails=empty((places * self.most_rows * trail,), torch.float64),
            slots=Scratch(self.frames if record else 0, torch.int64),
        )
        return self.results


def _no_rows(model: Model, depth: int) -> Moments:
    return Moments._make(map(model.observations.new_zeros, moment_shapes(model, depth)))


def filter(model: Model, depth: int) -> Moments:
    """See ``reference.filter``."""
    if not model.observations.numel():
        return _no_rows(model, depth)
    return _Launcher(model, depth).run(forward.filter, 0, 0, False)


def smooth(model: Model, depth: int) -> Moments:
    """See ``reference.smooth``."""
    if not model.observations.numel():
        return _no_rows(model, depth)
    launcher = _Launcher(model, depth)
    record = launcher.square * (4 if depth >= COV else 2)
    return launcher.run(smoother.smooth, record, 2 * launcher.size, True)


def gradient(model: Model, weight: Tensor) -> tuple[Tensor, ...]:
    """See ``ops.gradient``."""
    shapes = [(0,) if part is None else tuple(part.shape) for part in model[:-1]]
    if not model.observations.numel():
        return tuple(map(weight.new_zeros, [weight.shape, *shapes]))
    launcher, sums = _Launcher(model, 0), {}
    more: dict[str, Any] = {"on_observations": empty(shapes[0], torch.float64).zero_()}
    for name, shape in zip(_PARAMETERS, shapes[1:], strict=True):
        # What the rows share is summed in one copy for each thread.
        copies, count = launcher.parts if shape[0] == 1 else 1, math.prod(shape)
        whole = empty((copies, count + _GAP * (copies > 1)), torch.float64).zero_()
        more |= {f"on_{name}": whole, f"{name}_parts": whole.shape[1] * (copies > 1)}
        sums[name] = whole[:, :count]
    launcher.results.log_likelihood.zero_()
    launcher.run(
        backward.gradient,
        launcher.square + launcher.gains + launcher.span,
        launcher.size + launcher.span,
        False,
        **more,
        weight=weight.contiguous(),
        errors=_doubles(launcher.span),
        cov_sums=_doubles(launcher.square),
        matrix_sums=_doubles(launcher.square),
        sensor_sums=_doubles(launcher.gains),
        noise_sums=_doubles(launcher.dense),
    )
    found = [more["on_observations"]] + [
        (part.sum(0) if len(part) > 1 else part).view(shape)
        for part, shape in zip(sums.values(), shapes[1:], strict=True)
    ]
    if model.emission_matrix is None:
        _, mean, cov, _ = smooth(model, COV)
        second = (cov + mean[..., None] * mean[..., None, :]) * weight.view(-1, 1, 1, 1)
        found[0], found[-1] = mean * weight.view(-1, 1, 1), second.sum_to_size(shapes[-1]) / -2
    return launcher.results.log_likelihood, *found


def scan(matrices: Tensor, terms: Tensor, both_sides: bool) -> Tensor:
    """See ``reference.scan``."""
    batch, frames, height, states = terms.shape
    found, size = empty(tuple(terms.shape), torch.float64), _whole_vectors(states, 8)
    launch(
        scan_pass.scan,
        8,
        count_parts(batch, frames * (states + height) * size),
        matrices=matrices.contiguous(),
        terms=terms.contiguous(),
        found=found,
        both_sides=int(both_sides),
        batch=batch,
        frames=frames,
        height=height,
        states=states,
        size=size,
        transposed=_doubles(states * size),
        state=_doubles(height * size),
        moved=_doubles(height * size),
    )
    return found

"""A process of linear-Gaussian nodes as one state-space model."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.padding import fill_rows
from torchseq._core.tracing import holds
from torchseq.inference.approximate import gaussian
from torchseq.inference.approximate.gaussian import Normal, Spread, times
from torchseq.inference.dynamic.network import Family, before, looks_back, node_of, shifted
from torchseq.inference.dynamic.process import Equation, Process
from torchseq.inference.dynamic.solver import Beliefs, Solver, arranged, each_normal, spans
from torchseq.inference.junction.canonical import join
from torchseq.inference.junction.cliques import Names
from torchseq.inference.junction.potential import Values
from torchseq.inference.kalman.posterior import KalmanPosterior
from torchseq.kernels.kalman.model import CROSS, identity, symmetric


class Kalman(Solver):
    """The state is the latent nodes, and any others that read latent ones of the slice before.

    What is seen of the state is a reading with no noise. Other nodes are ordinary readings.
    """

    def __init__(self, process: Process, method: Any) -> None:
        super().__init__(process, method)
        network, names = process.network, dict.fromkeys(own.name for own in process.families)
        delayed = (own.name for own in process.families if looks_back(process.scope(own)))
        self._state = self.sizes | network.sizes_of(delayed)
        self._read = network.sizes_of(name for name in names if name in process.evidence.seen)
        known = {node_of(p) for own in process.families for p in own.parents} - {*network.static}
        if known <= network.continuous:  # All frames then have the same matrices.
            process.budget.check(self._state, "flattened clique")
        else:
            self._check_all_frames()

    def total(self) -> Tensor:
        return self._posterior.log_likelihood()

    def running(self) -> Tensor:
        """The kernels only give the sum, so each frame is scored again from its prediction."""
        model, (mean, cov) = self._model, map(shifted, self.carries())
        later = (torch.arange(self.frames, device=mean.device) > 0)[:, None]
        step = model["transition_matrix"]
        mean = (times(step, mean) + model["transition_offset"]).where(later, model["initial_mean"])
        cov = step @ cov @ step.mT + model["transition_cov"]
        root = gaussian.factor(cov.where(later[..., None], model["initial_cov"]))
        y, sensor, diagonal = self._readings, model["emission_matrix"], "emission_var" in model
        error = y.nan_to_num() - times(sensor, mean) - model["emission_offset"]
        noise = Spread(model["emission_var" if diagonal else "emission_cov"], diagonal)
        return gaussian.update(mean, root, sensor @ root, error, noise, ~y.isnan())[1].cumsum(1)

    def carries(self) -> list[Tensor]:
        return list(self._filtered)

    def beliefs(self, smoothed: bool) -> Beliefs:
        self._check_all_frames()
        moments = Normal(*self._posterior.smooth()[:2]) if smoothed else self._filtered
        found = each_normal(moments, self._state)
        return {name: self.process.sharpened(found[name], (name,)) for name in self.sizes}

    def joint(self, variables: Names) -> Normal:
        sizes = self.process.network.sizes_of([*map(before, self._state), *self._state])
        return self.process.sharpened(arranged(self._pairs, sizes, variables), variables)

    def draw(self, count: int) -> Values:
        self._check_all_frames()
        return self.process.restored(self._split(self._posterior.ffbs(count)))

    def best(self) -> tuple[Values, Tensor]:
        if all(holds(own.law.linear.spread.is_definite()) for own in self.process.families):
            return super().best()
        self._check_all_frames()
        states, score = self._posterior.viterbi()  # A density on the subspace that noise reaches.
        return self.process.restored(self._split(states)), score

    def _check_all_frames(self) -> None:
        """For the queries that keep a covariance for each frame."""
        advice = "Take fewer sequences at once, or use a stream, or raise memory_limit."
        budget = self.process.budget._replace(advice=advice)
        budget.times(self.frames).check(self._state, "covariances")

    def _split(self, states: Tensor) -> Values:
        return {name: states[..., at] for name, at in spans(self.sizes).items()}

    @functools.cached_property
    def _filtered(self) -> Normal:
        self._check_all_frames()
        return Normal(*self._posterior.filter()[:2])

    @functools.cached_property
    def _pairs(self) -> Normal:
        """The state before and the state, end to end."""
        self._check_all_frames()
        _, mean, cov, cross = self._posterior._solver.smoothed(CROSS)
        cross = pad(cross, (0, 0, 0, 0, 1, 0))
        top, bottom = torch.cat([shifted(cov), cross], -1), torch.cat([cross.mT, cov], -1)
        return Normal(torch.cat([shifted(mean), mean], -1), torch.cat([top, bottom], -2))

    @functools.cached_property
    def _posterior(self) -> KalmanPosterior:
        arguments = {
            name: own[:, 0] if own.shape[1] == 1 else own[:, int(name.startswith("transition")) :]
            for name, own in self._model.items()
        }
        network = self.process.network
        return KalmanPosterior(
            self._readings,
            self.lengths,
            backend=network.backend,
            validate=network.validate,
            **arguments,
        )

    @functools.cached_property
    def _readings(self) -> Tensor:
        """``[B, T, m]``. A node's family in one of the slices may belong to another process."""
        process, found = self.process, []
        for name in self._read:
            value, seen = process.evidence.of(name)
            counted = sum(process.applies(own) for own in process.families if own.name == name)
            found.append(value.where(fill_rows(seen, counted == 0, False), math.nan))  # type: ignore[arg-type]
        return join(found or [process.like.expand(process.rows, self.frames, 1) * math.nan])

    @functools.cached_property
    def _model(self) -> Values:
        """``KalmanPosterior``'s parameters, each ``[B or 1, T or 1, ...]``."""
        slices = [
            {own.name: own for own in self.process.families if (own.later if later else own.first)}
            for later in (False, True)
        ]
        first, later = map(self._dynamics, slices)
        mean, cov = (own[:, None] for own in self._resumed([first[1][:, 0], first[2][:, 0]]))
        sensors = self._sensors(slices[1])
        if any(slices[0].get(n) is not slices[1].get(n) for n in self._read.keys() - self._state):
            is_later = torch.arange(self.frames, device=mean.device) > 0
            sensors = {
                key: own.where(is_later.view(-1, *[1] * (own.dim() - 2)), other)
                for (key, own), other in zip(
                    sensors.items(), self._sensors(slices[0]).values(), strict=True
                )
            }
        names = ("transition_matrix", "transition_offset", "transition_cov")
        return {
            "initial_mean": mean,
            "initial_cov": cov,
            **dict(zip(names, later, strict=True)),
        } | sensors

    def _equations(
        self, families: Mapping[str, Family], sizes: Mapping[str, int]
    ) -> dict[str, Any]:
        """A node that has no family here is a standard normal, which is not read."""
        found = {}
        for name, size in sizes.items():
            zeros = self.process.like.expand(1, 1, size)
            blank = Equation({}, zeros, Spread(zeros + 1, True))
            found[name] = self.process.equation(families[name]) if name in families else blank
        return found

    def _dynamics(self, families: Mapping[str, Family]) -> list[Tensor]:
        """A, b and Q, once the arcs within the slice have been solved for."""
        equations, state = self._equations(families, self._state), self._state
        rows = {name: own.blocks for name, own in equations.items()}
        links = self._matrix(rows, state, state)
        solved = torch.linalg.inv(identity(links) - links)
        steps = self._matrix(rows, state, self.process.network.sizes_of(map(before, state)))
        offset = join([own.offset for own in equations.values()])
        noise = self._matrix(
            {n: {n: own.noise.matrix()} for n, own in equations.items()}, state, state
        )
        return [solved @ steps, times(solved, offset), symmetric(solved @ noise @ solved.mT)]

    def _sensors(self, families: Mapping[str, Family]) -> Values:
        """C, d and R."""
        sizes = self._read or {"": 1}
        equations = self._equations(
            {n: f for n, f in families.items() if n not in self._state}, sizes
        )
        for name in sizes.keys() & self._state:
            zeros = equations[name].offset
            equations[name] = Equation(
                {name: identity(zeros)[None, None]}, zeros, Spread(zeros, True)
            )
        rows = {name: own.blocks for name, own in equations.items()}
        found = {
            "emission_matrix": self._matrix(rows, sizes, self._state),
            "emission_offset": join([own.offset for own in equations.values()]),
        }
        if all(f.law.linear.diagonal for f in self.process.families if f.name not in self._state):
            return found | {"emission_var": join([own.noise.values for own in equations.values()])}
        noises = {name: {name: own.noise.matrix()} for name, own in equations.items()}
        return found | {"emission_cov": self._matrix(noises, sizes, sizes)}

    def _matrix(
        self, blocks: Mapping[str, Values], rows: Mapping[str, int], columns: Mapping[str, int]
    ) -> Tensor:
        """From some of its blocks, by row and column."""
        zero, bands = self.process.like, []
        for name, size in rows.items():
            band = [blocks[name].get(k, zero.expand(1, 1, size, n)) for k, n in columns.items()]
            bands.append(join(band).mT)
        return join(bands).mT

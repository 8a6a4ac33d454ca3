"""What a layer with discrete states expects after each row's end."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchseq._core.calling import arguments_of, reads_observations
from torchseq._core.emitting import lookback_of
from torchseq._core.errors import SequenceError
from torchseq._core.padding import take_frames
from torchseq.inference import Marginals
from torchseq.layers.base import Sample
from torchseq.layers.context import Context
from torchseq.layers.predictive import Predictive, Sequel, over_symbols


class DiscreteFuture:
    """The ``horizon`` frames after ``context``, which ``longer`` includes with nothing observed."""

    def __init__(self, layer: Any, context: Context, longer: Context, labels: Any) -> None:
        self._layer, self._context, self._longer = layer, context, longer
        self._horizon = horizon = longer.frames - context.frames
        scores = layer._scores(context)
        self._scores_segments = scores["emission"].dim() == 4
        self._observed = layer._labelled(scores, context.lengths, labels)
        # What varies by step is needed for the new steps too. The rest was settled by the past.
        for name in layer._chain_parts:
            if scores[name].dim() == 4 and f"log_{name}" in self._observed._stepwise:
                if horizon > 1 and reads_observations(getattr(layer, name)):
                    _refuse_horizon(name, getattr(layer, name))
                scores[name] = layer._score(name, longer, scores)
        blank = scores["emission"].new_zeros(())
        scores["emission"] = blank.expand(
            longer.lengths.shape[0], longer.frames, layer._emission_size
        )
        self._chain = self._observed._reaching(horizon, layer._posterior(scores, longer.lengths))

    def forecast(self) -> Marginals:
        """See ``Layer.forecast``."""
        return Marginals(self._cut(self._chain.filter().probs), self._observed.log_likelihood())

    def predictive(self) -> Distribution:
        """See ``Layer.predictive``."""
        sequel, emission = self._sequel(), self._layer.emission
        if self._horizon > 1 and lookback_of(emission) != 0:
            _refuse_horizon("emission", emission, " simulate() draws frames further ahead.")
        sequel.require_past()
        probs = self._cut(self._layer._emitting_beliefs(self._chain))
        if (stuck := (probs.sum(2) == 0).nonzero()).numel():
            row, ahead = stuck[0].tolist()
            raise SequenceError(
                f"No path of row {row} of the batch reaches {ahead + 1} frames past its end.", row
            )
        if (symbols := getattr(emission, "num_symbols", None)) is not None:
            return over_symbols(probs, sequel, symbols)
        return Predictive(probs, sequel)

    def simulate(self, count: int, generator: torch.Generator | None) -> Sample:
        """See ``Layer.simulate``."""
        sequel, paths = self._sequel(), self._chain.ffbs(count, generator=generator)
        states, emitting = (
            self._cut(p.permute(1, 2, 0)).permute(2, 0, 1)
            for p in (paths, self._layer._emitting(paths))
        )
        return Sample(states, sequel.draw(emitting, generator))

    def _cut(self, frames: Tensor) -> Tensor:
        return take_frames(frames, self._context.lengths, self._horizon)

    def _sequel(self) -> Sequel:
        emission, (x, lengths, frames, _), inputs = (
            self._layer.emission,
            self._context,
            self._longer.inputs,
        )
        if emission is None or self._scores_segments or "max_duration" in arguments_of(emission):
            raise TypeError("Predicting observations needs an emission module that scores frames.")
        if any(getattr(module, "_is_no_density", False) for module in emission.modules()):
            raise TypeError("A Hybrid emission has no distribution of observations to predict.")
        assert x is not None
        reach = lookback_of(emission)
        reach = frames if reach is None else min(reach, frames)
        starts = (lengths - reach).clamp(min=0)
        inputs = None if inputs is None else take_frames(inputs, starts, reach + self._horizon)
        past, size = take_frames(x, starts, reach), self._layer._emission_size
        return Sequel(emission, size, past, lengths - starts, inputs)


def _refuse_horizon(name: str, module: Any, advice: str = "") -> None:
    raise ValueError(
        f"The {name} ({type(module).__name__}) reads earlier frames, so it is only known one frame "
        f"ahead: horizon must be 1.{advice}"
    )

"""Draw from an HMM in which each frame acts on the step out of it."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.emitting import draw_frames, lookback_of
from torchseq._core.sampling import source_device
from torchseq.layers.base import Sample
from torchseq.layers.context import Context


def sample_in_turn(model: Any, context: Context, generator: torch.Generator | None) -> Sample:
    """A state, then its frame, then the next state, for the rows and inputs of ``context``."""
    rows, reach = torch.arange(len(context.lengths)), lookback_of(model)
    scores = model._score("initial", context, {}).expand(len(rows), -1)
    states: list[Tensor] = []
    frames: list[Tensor] = []
    for frame in range(max(context.frames, 1)):
        start, past = 0 if reach is None else max(frame - 1 - reach, 0), None
        window = context.window(start, frame + 1)
        if frame:
            past = torch.cat(frames[start:], 1)
            window = window._replace(x=torch.cat([past, torch.zeros_like(frames[0])], 1))
            scores = model._masked(model._score("transition", window, {}))[
                rows, -1, states[-1][:, 0]
            ]
        probs = scores.softmax(1).to(source_device(scores.device, generator))
        if probs.isnan().any():
            raise ValueError(f"A sequence reached a state with no way on, at frame {frame}.")
        drawn = torch.multinomial(probs, 1, generator=generator)
        states.append(drawn.to(scores.device)[:, : context.frames])
        offered = {"past": past, "inputs": window.inputs, "generator": generator}
        frames.append(draw_frames(model.emission, states[-1], **offered))
    return Sample(torch.cat(states, 1), torch.cat(frames, 1))

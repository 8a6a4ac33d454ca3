"""The part of the data that a start looks at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchseq._core.checks import as_tensor
from torchseq.layers.context import Context

if TYPE_CHECKING:
    from torchseq.layers.gaussian.ssm import LinearGaussianSSM

_MOST_FRAMES = 20_000
_MOST_VALUES = 2_000_000
_MOST_LATE_WINDOWS = 8


def excerpt(
    model: "LinearGaussianSSM", sequences: Sequence[Any], inputs: Sequence[Any] | None
) -> Context:
    """The beginnings of evenly spaced sequences, and those of any channels that come on later."""
    if inputs is not None and len(inputs) != len(sequences):
        raise ValueError(
            f"There are {len(sequences)} sequences, but inputs has {len(inputs)} items."
        )
    if not len(sequences):
        raise ValueError("There are no sequences.")
    budget = max(200, min(_MOST_FRAMES, _MOST_VALUES // (model.obs_dim + model.state_dim**2)))
    sizes = sorted(map(len, sequences))
    chosen = range(0, len(sizes), max(1, len(sizes) * min(sizes[len(sizes) // 2], 500) // budget))
    longest, device = max(budget // len(chosen), 1), model._anchor().device

    def read(places: list[tuple[int, int]]) -> Context:
        def padded(name: str, rows: Sequence[Any], dtype: torch.dtype | None) -> Tensor:
            cut = [as_tensor(name, rows[i][start : start + longest], dtype) for i, start in places]
            return pad_sequence(cut, batch_first=True).to(device)

        lengths = [min(len(sequences[index]) - start, longest) for index, start in places]
        own = None if inputs is None else padded("inputs", inputs, None)
        return model._read(padded("x", sequences, torch.float64), lengths, own)

    places = [(index, 0) for index in chosen]
    context = read(places)
    late = _late_places(sequences, ~context.observed().flatten(0, 1).any(0), longest)
    return read(places + late) if late else context


def _late_places(sequences: Sequence[Any], wanted: Tensor, frames: int) -> list[tuple[int, int]]:
    """A sequence and a frame for each of a few windows that show the ``wanted`` channels."""
    places: list[tuple[int, int]] = []
    for index, sequence in enumerate(sequences):
        if not wanted.any():
            break
        seen = ~as_tensor("x", sequence).isnan().reshape(-1, len(wanted)).to(wanted.device)
        while len(places) < _MOST_LATE_WINDOWS and len(found := (seen & wanted).nonzero()):
            start = int(found[0, 0])
            places.append((index, start))
            wanted = wanted & ~seen[start : start + frames].any(0)
    return places

"""Sums over an epoch's batches, and over its processes."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import Statistics, add_statistics, widen
from torchseq.training.team import Team


@dataclasses.dataclass
class Totals:
    """Sums over this process's batches of the epoch so far."""

    statistics: Statistics = dataclasses.field(default_factory=dict)
    score: float = 0.0
    rounding: float = 0.0
    """How far ``score`` may be from its exact value."""
    frames: int = 0

    def add(self, statistics: Statistics, scores: Tensor, frames: int) -> None:
        """Count one batch."""
        self.statistics = add_statistics(self.statistics, statistics)
        wide = widen(scores.detach())
        self.score += wide.sum().item()
        precision = max(16 * torch.finfo(scores.dtype).eps, 1e-11)
        self.rounding += precision * (wide.abs().sum().item() + frames)
        self.frames += frames

    def over(self, team: Team) -> "Totals":
        """Return the sums over all the processes."""
        score, rounding, frames = team.add_numbers(self.score, self.rounding, self.frames)
        return Totals(team.add_statistics(self.statistics), score, rounding, int(frames))

    def to(self, device: torch.device | str) -> "Totals":
        """Return them with the statistics on ``device``."""
        statistics = {key: value.to(device) for key, value in self.statistics.items()}
        return dataclasses.replace(self, statistics=statistics)


class Figures:
    """Logs the figures of a validation or a test, over all its batches and processes.

    Lightning's ``sync_dist`` waits for ever on a process that had no batch to log.
    """

    def __init__(self) -> None:
        self._sums: dict[str, tuple[float, int | None]] = {}

    def log(self, module: Any, name: str, value: float, weight: int | None) -> None:
        """Count a batch's ``value`` towards a weighted mean, or with no ``weight`` a sum."""
        if weight == 0:
            return
        if not module._team.joined:
            how = "sum" if weight is None else "mean"
            module.log(name, value, prog_bar=True, batch_size=weight or 1, reduce_fx=how)
            return
        if (loader := module.trainer._results.dataloader_idx) is not None:
            name += f"/dataloader_idx_{loader}"
        self._add(name, value if weight is None else value * weight, weight)

    def _add(self, name: str, total: float, weight: int | None) -> None:
        old_total, old_weight = self._sums.get(name, (0.0, 0))
        self._sums[name] = old_total + total, weight and weight + (old_weight or 0)

    def finish(self, module: Any) -> None:
        """Log what all the processes have counted."""
        own, self._sums = self._sums, {}
        for sums in module._team.gather(own):
            for name, (total, weight) in sums.items():
                self._add(name, total, weight)
        sums, self._sums = self._sums, {}
        for name, (total, weight) in sums.items():
            log_agreed(module, name, total / (weight or 1), prog_bar=True)


def log_agreed(module: Any, name: str, value: float, prog_bar: bool) -> None:
    """Log an epoch's figure that is the same in every process."""
    # Lightning warns unless it may reduce the figure, and a maximum leaves it as it is.
    how = {"sync_dist": True, "reduce_fx": "max"} if module._team.joined else {}
    module.log(name, value, prog_bar=prog_bar, batch_size=1, add_dataloader_idx=False, **how)

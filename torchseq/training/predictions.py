"""Write a run's predictions to a file."""

import itertools
import json
import math
import os
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from torchseq._core.files import replacing
from torchseq.data.batches import read_batch
from torchseq.training.team import Team


class WritePredictions(Callback):
    """Writes one line of JSON for each sequence: its name, and each field that was predicted.

    A field ``[B, T, ...]`` is cut to the sequence's length. A score that is not finite is null.
    The process of rank 0 writes the lines of all, in the loader's order.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._batches: list[tuple[tuple[int, ...], list[dict[str, Any]]]] = []

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        batch, records = read_batch(batch), []
        if hasattr(outputs, "_asdict"):
            outputs = outputs._asdict()
        fields = outputs if isinstance(outputs, dict) else {"prediction": outputs}
        for row, length in enumerate(batch.lengths.tolist()):
            record = {"name": None if batch.names is None else batch.names[row]}
            for name, values in fields.items():
                record[name] = _plain(values, row, length, batch.observations.shape[1])
            records.append(record)
        self._batches.append(((dataloader_idx, batch_idx, trainer.global_rank), records))

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        team = Team(trainer.strategy.root_device if trainer.world_size > 1 else None)
        own, self._batches = self._batches, []
        batches = sorted(itertools.chain(*team.gather(own)), key=lambda pair: pair[0])
        with team.holding():
            if team.rank == 0:
                self._write([record for _, records in batches for record in records])
        team.check()

    def _write(self, records: list[dict[str, Any]]) -> None:
        with replacing(self.path) as draft, draft.open("w", encoding="utf-8") as file:
            for index, record in enumerate(records):
                if record["name"] is None:
                    record["name"] = str(index)
                file.write(json.dumps(record, ensure_ascii=False) + "\n")
        print(f"Wrote {len(records)} predictions to {self.path}")


def _plain(values: Any, row: int, length: int, frames: int) -> Any:
    if isinstance(values, dict):
        return {name: _plain(own, row, length, frames) for name, own in values.items()}
    if isinstance(value := values[row], Tensor):
        value = (value[:length] if value.shape[:1] == (frames,) else value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value

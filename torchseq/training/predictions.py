"""Write a run's predictions to a file."""

import json
import math
import os
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from torchseq._core.files import replacing
from torchseq.data.batches import read_batch


class WritePredictions(Callback):
    """Writes one line of JSON for each sequence: its name, and each field that was predicted.

    A field ``[B, T, ...]`` is cut to the sequence's length. A score that is not finite is null.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        self._lines: list[str] = []

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, *_: Any
    ) -> None:
        batch = read_batch(batch)
        if hasattr(outputs, "_asdict"):
            outputs = outputs._asdict()
        fields = outputs if isinstance(outputs, dict) else {"prediction": outputs}
        for row, length in enumerate(batch.lengths.tolist()):
            record = {"name": str(len(self._lines)) if batch.names is None else batch.names[row]}
            for name, values in fields.items():
                record[name] = _plain(values[row], length, batch.observations.shape[1])
            self._lines.append(json.dumps(record, ensure_ascii=False) + "\n")

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with replacing(self.path) as draft:
            draft.write_text("".join(self._lines), encoding="utf-8")
        print(f"Wrote {len(self._lines)} predictions to {self.path}")
        self._lines = []


def _plain(value: Any, length: int, frames: int) -> Any:
    if isinstance(value, Tensor):
        value = (value[:length] if value.shape[:1] == (frames,) else value).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""A data module over three named sets of sequences."""

from abc import ABC, abstractmethod

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from torchseq.data import Sequences, collate

__all__: list[str] = []


class SplitData(LightningDataModule, ABC):
    """Shuffles the training set, and predicts on the test set."""

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        self.batch_size = batch_size

    @abstractmethod
    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` sequences."""

    def _loader(self, name: str) -> DataLoader:
        # Lightning rebuilds a loader to predict, which works only if its settings are keywords.
        return DataLoader(
            self.split(name),
            batch_size=self.batch_size,
            shuffle=name == "train",
            collate_fn=collate,
        )

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test")

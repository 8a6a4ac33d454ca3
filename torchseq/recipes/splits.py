"""A data module over three named sets of sequences."""

from abc import ABC, abstractmethod

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, RandomSampler, SequentialSampler

from torchseq.data import BucketBatchSampler, Sequences, collate

__all__: list[str] = []


class SplitData(LightningDataModule, ABC):
    """Shuffles the training set, and predicts on the test set in its own order.

    Held-out batches are bucketed by length, and with ``bucket`` so are the training ones.
    """

    def __init__(self, batch_size: int, bucket: bool = False) -> None:
        super().__init__()
        self.batch_size, self.bucket = batch_size, bucket

    @abstractmethod
    def split(self, name: str) -> Sequences:
        """Return the ``"train"``, ``"validation"`` or ``"test"`` sequences."""

    def _loader(self, name: str, bucket: bool) -> DataLoader:
        data, shuffle = self.split(name), name == "train"
        if bucket:
            order = RandomSampler(data) if shuffle else SequentialSampler(data)
            buckets = BucketBatchSampler(order, self.batch_size)
            return DataLoader(data, batch_sampler=buckets, collate_fn=collate)
        # Lightning rebuilds a loader to predict, which works only if its settings are keywords.
        return DataLoader(data, batch_size=self.batch_size, shuffle=shuffle, collate_fn=collate)

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self.bucket)

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation", True)

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", True)

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test", False)

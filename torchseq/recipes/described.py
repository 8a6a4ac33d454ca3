"""Lightning modules whose layer depends on the training data, and is described in checkpoints."""

from typing import Any

from torchseq.layers import HMM, Layer
from torchseq.recipes.splits import SplitData
from torchseq.training.base import Training

__all__: list[str] = []


def placeholder() -> Layer:
    """What stands for the layer until it is built."""
    return HMM(1)


class Described(Training):
    """Builds its layer as fitting begins, or from a checkpoint, which then needs no other file."""

    _key: str
    """Where a checkpoint keeps the description"""
    _data_class: type
    _description: dict[str, Any] | None = None

    def _describe(self, data: Any) -> dict[str, Any]:
        """All that ``_build`` needs, in the plain types that ``weights_only`` loads."""
        raise NotImplementedError

    def _saved(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """A checkpoint's description, if it suits this module."""
        raise NotImplementedError

    def _build(self, description: dict[str, Any]) -> Layer:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        if stage == "fit" and self._description is None:
            data = getattr(self.trainer, "datamodule", None)
            if not isinstance(data, self._data_class):
                raise TypeError(f"{type(self).__name__} trains on a {self._data_class.__name__}.")
            self._adopt(self._describe(data))

    def _adopt(self, description: dict[str, Any]) -> None:
        if description != self._description:
            self.model, self._description = self._build(description), description

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[self._key] = self._description

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        saved = self._saved(checkpoint)
        if self._trainer and self.trainer.state.fn == "fit" and self._description:
            for name, value in self._description["design"].items():
                if (old := saved["design"].get(name)) != value:
                    raise ValueError(
                        f"The checkpoint has {name}={old}, so it cannot go on with {value}."
                    )
        self._adopt(saved)


class DescribedData(SplitData):
    """A file for each set, which is encoded for the ``Described`` module that it serves."""

    def __init__(
        self, train: str | None, validation: str | None, test: str | None, batch_size: int
    ) -> None:
        super().__init__(batch_size, bucket=True)
        self._paths = {"train": train, "validation": validation, "test": test}

    def val_dataloader(self) -> Any:
        is_fit = self.trainer is not None and self.trainer.state.fn == "fit"
        return [] if is_fit and self._paths["validation"] is None else super().val_dataloader()

    def _path(self, name: str) -> str:
        if (path := self._paths[name]) is None:
            raise ValueError(f"There is no {name} set. Pass --data.{name} with its file.")
        return path

    def _saved(self) -> dict[str, Any]:
        """The module's description, which is empty until it is built."""
        return getattr(self.trainer and self.trainer.lightning_module, "_description", None) or {}

    def _module(self) -> Any:
        module = self.trainer and self.trainer.lightning_module
        if not isinstance(module, Described) or not isinstance(self, module._data_class):
            raise TypeError(
                f"{type(self).__name__} needs a Trainer with a module of its own recipe."
            )
        if module._description is None:
            raise ValueError(
                "There is no trained model. Run torchseq fit first, or give --ckpt_path."
            )
        return module

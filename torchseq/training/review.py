"""Hold back warnings about a model's values until training has settled them."""

from typing import Any

from pytorch_lightning import Callback, Trainer

from torchseq._core.parts import mark_training, review


class ReviewAtEnd(Callback):
    """A rough start often passes through values that would deserve a warning at the end."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        mark_training(pl_module, True)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            review(pl_module)
        else:
            mark_training(pl_module, False)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        mark_training(pl_module, False)

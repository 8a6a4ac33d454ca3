"""Training in one call."""

import contextlib
import copy
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from torchseq._core.checks import check_choice, check_count
from torchseq._core.files import newest_checkpoint
from torchseq._core.sampling import seeded
from torchseq.data import Batch
from torchseq.layers import Layer
from torchseq.training.ddp import starts_workers
from torchseq.training.em import EM
from torchseq.training.history import History
from torchseq.training.loaders import as_loader
from torchseq.training.restarts import keep_best
from torchseq.training.sgd import SGD
from torchseq.training.stepwise import StepwiseEM
from torchseq.training.variational import VariationalBayes

_METHODS: dict[str, Any] = {"em": EM, "sgd": SGD, "stepwise": StepwiseEM, "vb": VariationalBayes}


def fit(
    model: Layer,
    data: Any,
    *,
    method: Literal["em", "sgd", "stepwise", "vb"] = "em",
    max_epochs: int = 100,
    restarts: int = 1,
    lengths: Any = None,
    labels: Any = None,
    inputs: Any = None,
    validation: Any = None,
    batch_size: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    progress: bool = True,
    generator: torch.Generator | None = None,
    trainer_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> History:
    """Train ``model`` in place, on the device where it is.

    Args:
        model: The layer. Parameters that have no values yet start from the data.
        data: A list or dataset of arrays ``[T, ...]``, or of ``(array, labels)`` tuples; one
            array ``[B, T, ...]``; or a ``DataLoader``.
        method: ``"em"``, ``"sgd"``, ``"stepwise"`` for ``StepwiseEM``, or ``"vb"`` for
            ``VariationalBayes``.
        max_epochs: The most passes over the data. EM stops sooner if it converges.
        restarts: How many runs to make. The first has the usual start from data, and the others
            random ones. The model keeps the best, by the validation data or else the objective.
        lengths: ``[B]``, if ``data`` is one padded array.
        labels: For each sequence, integer states ``[T]``, boolean sets of states ``[T, K]``, or
            for a ``PhoneHMM`` its transcript.
        inputs: For each sequence, ``[T, ...]``, if the model takes inputs. A sequence may also
            bring its own, as a dict with ``"observations"`` and ``"inputs"``.
        validation: Held-out data, in any form that ``data`` takes.
        batch_size: Sequences in each process's batch. By default 32, or whatever is fastest where
            the result does not depend on it.
        log_dir: A folder for TensorBoard logs and a checkpoint. Without it nothing is written.
        resume: A checkpoint to carry on from, or a folder, for the newest one in it.
        progress: Whether to show a progress bar.
        generator: Seeds the start, the shuffling and dropout. By default torch's own does.
        trainer_options: Further arguments for Lightning's ``Trainer``, such as
            ``{"devices": 2}`` for two processes.
        **options: Arguments for the method's class, such as ``pseudocount`` or ``lr``.

    Returns:
        The log-likelihood of each epoch, and whether training converged.
    """
    check_choice("method", method, list(_METHODS))
    check_count("max_epochs", max_epochs)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if check_count("restarts", restarts) > 1 and resume is not None:
        raise ValueError("A checkpoint holds one run, so resume cannot be used with restarts.")
    _METHODS[method](model, **options)  # Its arguments are checked before any data is read.
    stochastic = method in ("sgd", "stepwise") or bool(model.gradient_parameters())
    if lengths is not None:
        data, labels, inputs = Batch(data, lengths, labels, inputs=inputs), None, None
    # Stepwise EM ends near its last few batches, which must therefore be like all the data.
    train = as_loader("data", data, batch_size, stochastic, labels, inputs, method != "stepwise")
    if validation is not None:
        validation = as_loader("validation", validation, batch_size, False)
    device = next(model.parameters(), torch.empty(0)).device
    checkpoint: Any = resume
    if resume is not None and not os.path.isfile(resume):
        checkpoint = newest_checkpoint(resume)
        if checkpoint is None:
            raise FileNotFoundError(f"There is no checkpoint at {resume} to resume from.")
    callbacks = (trainer_options or {}).get("callbacks") or []
    saves = any(
        isinstance(c, Checkpoint)
        for c in (callbacks if isinstance(callbacks, list) else [callbacks])
    )
    settings: dict[str, Any] = {
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "max_epochs": max_epochs,
        "enable_checkpointing": log_dir is not None or saves,
        "enable_progress_bar": progress,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        **(trainer_options or {}),
    }

    def run(layer: Layer) -> History:
        module = _METHODS[method](layer, **options)
        own: dict[str, Any] = {
            "logger": log_dir is not None and TensorBoardLogger(os.fspath(log_dir), name="")
        } | settings
        if restarts > 1:  # Callbacks such as early stopping remember a run.
            own["callbacks"] = copy.deepcopy(callbacks)
            own["strategy"] = copy.deepcopy(own.get("strategy", "auto"))
        with quiet_lightning(), _lent(layer, device):
            trainer = Trainer(**own)
            if restarts > 1 and starts_workers(trainer):
                raise ValueError(
                    "Restarts need processes that outlast a run, which spawned and forked ones do "
                    "not. Use strategy='ddp' in a script, or one process."
                )
            trainer.fit(module, train, validation, ckpt_path=checkpoint, weights_only=True)
        return module.history

    with seeded(generator, device):
        return run(model) if restarts == 1 else keep_best(model, restarts, run)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice about settings that the user did not choose."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning.utilities._pytree")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextlib.contextmanager
def _lent(model: Layer, device: torch.device) -> Iterator[None]:
    """Give the model back in its mode and on its device. Lightning leaves it on the CPU."""
    modes = {module: module.training for module in model.modules()}
    try:
        if not model.training:
            _wake(model)
        with torch.enable_grad():
            yield
    finally:
        model.zero_grad()
        model.to(device)
        for module, mode in modes.items():
            module.training = mode


def _wake(module: torch.nn.Module) -> None:
    """Like ``train()``, but a frozen network keeps its batch statistics and its dropout off."""
    learned = [parameter.requires_grad for parameter in module.parameters()]
    if any(learned) or not learned:
        module.training = True
        for child in module.children():
            _wake(child)

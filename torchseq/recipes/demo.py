"""The demo: read digit strings with a Gaussian HMM, and then with a hybrid one."""

import functools
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor
from torch.optim.lr_scheduler import CosineAnnealingLR

from torchseq import plot
from torchseq._core.files import replacing
from torchseq._core.padding import live_frames
from torchseq.data import Batch, collate
from torchseq.layers.scored import ScoredLayer
from torchseq.recipes import digit_strings
from torchseq.recipes.digit_strings import STATES_PER_DIGIT, best_path, digit_states, read_digits
from torchseq.training import EM, SGD
from torchseq.training.base import Training
from torchseq.training.fitting import quiet_lightning

__all__ = ["run"]

_EM_EPOCHS, _SGD_EPOCHS, _SAMPLES = 8, 12, 8


def run(
    output: str | os.PathLike[str] = "torchseq-demo", seed: int = 0, *, strings_only: bool = False
) -> dict[str, float]:
    """Train and test both models, and write checkpoints, logs and a picture under ``output``.

    With ``strings_only`` no column has a label. The Gaussians learn by embedded Baum-Welch from a
    flat start, and the hybrid by lattice-free MMI.

    Returns:
        The digit error rate of each decoder on the test strings.
    """
    folder = Path(output)
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()  # Fail now, not after training.
    torch.manual_seed(seed)
    data = digit_strings.DigitStrings(strings_only=strings_only)
    gaussian = digit_strings.gaussian_hmm(strings_only=strings_only)
    hybrid = digit_strings.hybrid_hmm(strings_only=strings_only)

    print("Training a Gaussian HMM by EM. The first run also compiles the kernels.", flush=True)
    _train(EM(gaussian, pseudocount=1.0), data, _EM_EPOCHS * (1 + strings_only), folder, "gaussian")
    print("Training a hybrid convolutional HMM by SGD.", flush=True)
    schedule = functools.partial(CosineAnnealingLR, T_max=_SGD_EPOCHS)
    module = SGD(hybrid, objective="mmi" if strings_only else "auto", scheduler=schedule)
    _train(module, data, _SGD_EPOCHS, folder, "hybrid")

    decoders = {
        "Gaussian HMM": functools.partial(best_path, gaussian.eval()),
        "Network alone (frame-wise argmax)": functools.partial(_argmax, hybrid.eval().emission),
        "Hybrid HMM": functools.partial(best_path, hybrid),
    }
    batches = list(data.test_dataloader())
    rates = {name: digit_strings.error_rate(decode, batches) for name, decode in decoders.items()}
    print(f"\nDigit error rate on {len(data.split('test'))} strings of unseen images")
    for name, rate in rates.items():
        print(f"  {name:<34}{rate:7.1%}")

    everything = collate(data.split("test"))
    posterior = hybrid.posterior(everything.observations, everything.lengths)
    least_sure = int(posterior.log_prob(posterior.viterbi().states).argmin())
    example = collate([data.split("test")[least_sure]])
    with replacing(folder / "digits.png") as draft:
        _picture(hybrid, example).savefig(draft, dpi=120)
    print(
        f"\nPicture:     {folder / 'digits.png'}"
        f"\nCheckpoints: {folder / 'gaussian.ckpt'}, {folder / 'hybrid.ckpt'}"
        f"\nTensorBoard: {folder / 'logs'}"
    )
    return rates


def _train(module: Training, data: Any, epochs: int, folder: Path, name: str) -> None:
    with quiet_lightning():
        trainer = Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            logger=TensorBoardLogger(folder / "logs", name),
            callbacks=TQDMProgressBar(),
            enable_checkpointing=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            check_val_every_n_epoch=2,
        )
        trainer.fit(module, data)
        with replacing(folder / f"{name}.ckpt") as draft:
            trainer.save_checkpoint(draft, weights_only=False)


def _argmax(emission: Any, batch: Batch) -> Tensor:
    states = emission.classify(batch.observations, batch.lengths).argmax(2)
    return states.masked_fill(~live_frames(batch.lengths, states.shape[1]), -1)


@torch.no_grad()
def _picture(model: ScoredLayer, batch: Batch) -> Figure:
    posterior = model.posterior(batch.observations)
    path = digit_states(posterior, posterior.viterbi().states)[0]
    samples = digit_states(posterior, posterior.ffbs(_SAMPLES))[:, 0]
    figure = Figure((10, 8.5), layout="constrained")
    image, beliefs, draws = figure.subplots(3, sharex=True, height_ratios=(1.1, 3, 3))
    image.imshow(batch.observations[0].T.numpy(), cmap="gray_r", aspect="auto")
    truth = digit_strings.true_digits(batch)[0]
    image.set(
        title=f"The least certain test string: {truth}, read as {read_digits(path)}",
        yticks=[],
    )
    plot.posteriors(model._emission_counts(posterior)[0], path, ax=beliefs)
    beliefs.set(title="Posterior of each state (blue) and the Viterbi path (red)", xlabel="")
    for offset, sample in zip(torch.linspace(-0.3, 0.3, _SAMPLES), samples, strict=True):
        draws.plot((sample + offset).numpy(), drawstyle="steps-mid", linewidth=0.9, alpha=0.8)
    draws.set(title=f"{_SAMPLES} FFBS samples", xlabel="column", ylim=beliefs.get_ylim())
    edges = np.arange(11) * STATES_PER_DIGIT - 0.5
    for ax in (beliefs, draws):
        ax.set_yticks(edges[:-1] + STATES_PER_DIGIT / 2, list("0123456789"))
        ax.set_yticks(edges, minor=True)
        ax.tick_params(axis="y", which="both", length=0)
        ax.grid(axis="y", which="minor", color="0.88")
        ax.set_ylabel(f"digit ({STATES_PER_DIGIT} states each)")
    return figure

"""One training step, whose batch may be spread over several processes."""

from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import Statistics, widen
from torchseq.data import BucketBatchSampler
from torchseq.training.blame import naming_sequences, require_finite


def take_step(module: Any, batch: Any, batch_idx: int) -> Tensor:
    """Count the batch, and return the loss whose mean gradient over the processes is wanted."""
    team, loader = module._team, module.trainer.train_dataloader
    filler = team.joined and loader.is_filler(batch_idx)
    # Without gradients the processes have nothing to tell each other until the epoch ends.
    in_step = team.size > 1 and module._takes_steps()
    scores, lengths = torch.zeros(0), torch.zeros(0, dtype=torch.long)
    gain, statistics = 0 * module._idle, Statistics()
    # DDP and synchronised batch norms wait for every process's forward and backward passes.
    if team.failure is None and (in_step or not filler):
        with team.holding():
            batch = module._read(batch)
            with naming_sequences(batch, batch_idx):
                learned = module._learn(batch)
                require_finite(learned[0])
            if filler:
                gain = 0 * learned[1] + module._prior_share()
            else:
                (scores, gain, statistics), lengths = learned, batch.lengths
    score, frames, rows = widen(scores.detach()).sum(), int(lengths.sum()), len(lengths)
    if in_step:
        score, frames, rows, whole = team.add_numbers(score.item(), frames, rows, gain.item())
        # DDP averages the gradients. A line search needs the same value in every process.
        gain = team.size * (gain - gain.detach()) + whole
    # L-BFGS evaluates a batch many times in one step.
    if batch_idx != module._counted_batch:
        module._counted_batch, module._epoch_is_empty = batch_idx, False
        module._count(statistics, scores, lengths)
        if rows and module.trainer.num_training_batches > 1:
            module.log("batch_loss", -score / max(frames, 1), prog_bar=True, batch_size=int(rows))
    if isinstance(sampler := getattr(loader, "batch_sampler", None), BucketBatchSampler):
        # By its own frames, a batch of short sequences would weigh as much as one of long ones.
        return -gain / max(rows * sampler._mean_length, 1)
    return -gain / max(frames, 1)

import math

import torch

from tests.inference.contract import DiscreteContract
from torchseq.inference import HMMPosterior


class TestHMMPosterior(DiscreteContract):
    variants = ("shared", "batch of one", "per sequence", "per step", "shared steps")

    def scores(self, variant, batch, frames, states):
        steps = max(frames - 1, 0)
        ends, matrices = {
            "shared": ((), ()),
            "batch of one": ((1,), (1,)),
            "per sequence": ((batch,), (batch,)),
            "per step": ((batch,), (batch, steps)),
            "shared steps": ((), (1, steps)),
        }[variant]
        shapes = {
            "log_initial": (*ends, states),
            "log_transition": (*matrices, states, states),
            "log_emission": (batch, frames, states),
        }
        if variant != "batch of one":
            shapes["log_final"] = (*ends, states)
        return {name: torch.randn(shape, dtype=torch.float64) for name, shape in shapes.items()}

    def posterior(self, scores, lengths, backend):
        return HMMPosterior(**scores, lengths=lengths, backend=backend)

    def spoil_padding(self, scores, lengths):
        scores = super().spoil_padding(scores, lengths)
        transition = scores["log_transition"]
        if transition.dim() == 4:
            ends = lengths[:, None] if len(transition) > 1 else lengths.max().view(1, 1)
            padding = torch.arange(1, transition.shape[1] + 1) >= ends
            scores["log_transition"] = transition.masked_fill(padding[..., None, None], math.nan)
        return scores

    def path_scores(self, scores, row, paths, ended=True):
        def own(name, rank):
            part = scores[name]
            return part if part.dim() == rank else part[row if len(part) > 1 else 0]

        total, length = torch.zeros(len(paths), dtype=torch.float64), paths.shape[1]
        for frame in range(length):
            total = total + scores["log_emission"][row, frame, paths[:, frame]]
            if frame == 0:
                total = total + own("log_initial", 1)[paths[:, 0]]
            else:
                matrix = own("log_transition", 2)
                matrix = matrix[frame - 1] if matrix.dim() == 3 else matrix
                total = total + matrix[paths[:, frame - 1], paths[:, frame]]
        if length and ended and "log_final" in scores:
            total = total + own("log_final", 1)[paths[:, -1]]
        return total

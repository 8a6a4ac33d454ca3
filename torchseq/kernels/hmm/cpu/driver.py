"""Allocate results, and launch the dense kernels and then the log-space ones on what is left."""

import math
from typing import Any

import torch
from torch import Tensor

from torchseq.kernels.hmm.chain import NO_COUNTS, Chain, Messages, counts_shape
from torchseq.kernels.hmm.cpu import (
    dense_paths,
    log_passes,
    log_paths,
    scaled_backward,
    scaled_forward,
)
from torchseq.kernels.hmm.cpu.arguments import (
    chain_arguments,
    count_parts,
    fit_width,
    longest_first,
)
from torchseq.kernels.hmm.cpu.emissions import CHUNK_MARGIN
from torchseq.kernels.hmm.cpu.rows import BLOCK
from torchseq.kernels.hmm.cpu.scaled_backward import STASH, STASH_GAP
from torchseq.kernels.native.memory import empty, workspace
from torchseq.kernels.native.task import Scratch, launch
from torchseq.kernels.native.vector import register_bytes

# A sparse arc in log space costs about as much as this many entries of a dense product.
_ARC_COST = 128


class _Launcher:
    """The arguments that all kernels share, for one chain."""

    def __init__(self, chain: Chain, samples: int = 1) -> None:
        self.batch, self.frames, self.states = batch, frames, states = chain.emission.shape
        self.dtype, self.transition = chain.emission.dtype, chain.transition
        self.order, self.shared = longest_first(chain.lengths), chain_arguments(chain)
        self.parts = count_parts(batch * samples, frames * (16 + states * states // 16))
        # Two registers a vector give the four-row product eight independent sums.
        self.width = fit_width(states, 2 * register_bytes() // self.dtype.itemsize)
        self.size = -(-states // self.width) * self.width

    def _most_arcs(self) -> int:
        """A bound on the allowed transitions of any one matrix."""
        if self.frames == 1:
            return 0
        if self.states <= _ARC_COST or self.transition.numel() > self.states**2:
            return self.states**2
        return int(torch.count_nonzero(self.transition > -math.inf))

    def flags(self, all_in_log: bool = False) -> Tensor:
        """``in_log`` before any kernel has run: set throughout if the matrix is very sparse."""
        sparse = self.states > _ARC_COST and self._most_arcs() * _ARC_COST < self.states**2
        return self.transition.new_full((self.batch,), all_in_log or sparse, dtype=torch.uint8)

    def vectors(self, count: int) -> Scratch:
        """Room for ``count`` vectors of states."""
        return Scratch(count * self.size, self.dtype)

    def matrix(self) -> Scratch:
        """Room for a packed transition matrix."""
        return self.vectors(self.states + 3)

    def dense(self, kernel: Any, in_log: Tensor, **arguments: Any) -> None:
        """Run a dense kernel on the rows that are not flagged."""
        if all(in_log.tolist()):
            return
        # A block's chunks of prepared scores should fit in the first-level cache.
        chunk = 1 << max(1, (512 // self.states).bit_length() - 1)
        launch(
            kernel,
            self.width,
            self.parts,
            **self.shared,
            **arguments,
            narrow=self.states <= self.width,
            batch=self.batch,
            order=self.order,
            in_log=in_log,
            chunk=chunk,
            prepared=Scratch(BLOCK * (chunk * self.states + CHUNK_MARGIN), self.dtype),
            rows=Scratch(BLOCK, torch.int64),
            ends=Scratch(BLOCK, torch.int64),
        )

    def log_space(self, kernel: Any, in_log: Tensor, **arguments: Any) -> None:
        """Run a log-space kernel on the rows that are flagged."""
        if not any(in_log.tolist()):
            return
        order = self.order[in_log[self.order].bool()]
        width = fit_width(self.states, register_bytes() // 8)
        groups = -(-self.states // width)
        capacity = min(self._most_arcs(), groups * (self.states + width)) + 1
        vector = Scratch((groups + 2) * width, torch.float64)
        launch(
            kernel,
            width,
            self.parts,
            **self.shared,
            **arguments,
            narrow=False,
            batch=len(order),
            all_rows=self.batch,
            order=order,
            capacity=capacity,
            firsts=Scratch(groups + 1, torch.int64),
            sources=Scratch(capacity, torch.int64),
            diagonals=Scratch(capacity * width, torch.float64),
            flows=Scratch(capacity * width, torch.float64),
            shares=Scratch((self.states + width) * width, torch.float64),
            current=vector,
            following=vector,
            earlier=vector,
        )


def forward(chain: Chain) -> Messages:
    """See ``reference.forward``."""
    run = _Launcher(chain)
    log_likelihood = empty((run.batch,), torch.float64)
    values = workspace(chain.emission.shape, torch.float64)
    scales, in_log = workspace((run.batch, 2, run.frames), run.dtype), run.flags()
    run.dense(
        scaled_forward.forward,
        in_log,
        log_likelihood=log_likelihood,
        scaled=values.view(run.dtype),
        scales=scales,
        packed=run.matrix(),
        floors=run.vectors(1),
        x=run.vectors(BLOCK),
        y=run.vectors(2 * BLOCK),
        inverses=Scratch(BLOCK * run.width, run.dtype),
        totals=Scratch(BLOCK, torch.float64),
    )
    run.log_space(log_passes.forward, in_log, log_likelihood=log_likelihood, messages=values)
    return Messages(log_likelihood, values, scales, in_log)


def filtered(chain: Chain, messages: Messages) -> Tensor:
    """See ``reference.filtered``."""
    emission, values = chain.emission, messages.values
    size = emission.shape[1] * emission.shape[2]
    weights = values.view(emission.dtype).flatten(1)[:, :size].reshape(emission.shape)
    probs = weights / weights.sum(-1, keepdim=True)
    in_log = messages.in_log.bool()
    if in_log.any():
        probs[in_log] = values[in_log].softmax(-1).to(probs.dtype)
    wanted = chain.live() & (messages.log_likelihood > -math.inf)[:, None]
    return probs.masked_fill_(~wanted[..., None], 0.0)


def backward(
    chain: Chain, messages: Messages, weight: Tensor | None, seeds: Tensor | None, counts: int
) -> tuple[Tensor, Tensor]:
    """See ``reference.backward``."""
    run, emission = _Launcher(chain), chain.emission
    occupancy = empty(emission.shape, run.dtype)
    shape = counts_shape(chain, counts)
    totals, steps = messages.log_likelihood, occupancy  # Stand-ins of the right types.
    by_row = want_totals = want_steps = False
    if counts != NO_COUNTS:
        # Each part has counts of its own, unless each row has.
        by_row = shape[0] != 1
        owners = shape[0] if by_row else run.parts
        want_steps = shape[1] == run.frames - 1
        want_totals = not want_steps
        found = emission.new_zeros(
            owners, *shape[1:], dtype=run.dtype if want_steps else torch.float64
        )
        totals, steps = (totals, found) if want_steps else (found, steps)
    common = {
        "occupancy": occupancy,
        "totals": totals,
        "steps": steps,
        "weight": occupancy if weight is None else weight.contiguous(),
        "seeds": occupancy if seeds is None else seeds.contiguous(),
        "weighted": int(weight is not None),
        "seeded": int(seeds is not None),
        "want_totals": int(want_totals),
        "want_steps": int(want_steps),
        "counts_by_row": int(by_row),
    }
    stash = Scratch(STASH * (run.size + STASH_GAP), run.dtype)
    run.dense(
        scaled_backward.backward,
        messages.in_log,
        **common,
        scaled=messages.values.view(run.dtype),
        scales=messages.scales,
        packed=run.matrix(),
        transposed=run.matrix(),
        u=run.vectors(BLOCK),
        x=stash,
        r=stash,
        weights=Scratch(BLOCK, run.dtype),
        shares=Scratch(BLOCK, run.dtype),
    )
    run.log_space(
        log_passes.backward,
        messages.in_log,
        **common,
        log_likelihood=messages.log_likelihood,
        messages=messages.values,
    )
    if counts == NO_COUNTS:
        return occupancy, emission.new_empty(shape)
    if len(found) != shape[0]:
        found = found.sum(0, keepdim=True)
    return occupancy, found.to(run.dtype)


def viterbi(chain: Chain) -> tuple[Tensor, Tensor]:
    """See ``reference.viterbi``."""
    run = _Launcher(chain)
    path, score = empty((run.batch, run.frames), torch.int64), empty((run.batch,), torch.float64)
    values = empty(chain.emission.shape, torch.float64)
    in_log = run.flags(all_in_log=chain.transition.shape[1] > 1)
    run.dense(
        dense_paths.viterbi,
        in_log,
        path=path,
        score=score,
        deltas=values.view(run.dtype),
        scales=empty((run.batch, 2, run.frames), run.dtype),
        packed=run.matrix(),
        columns=run.matrix(),
        x=run.vectors(BLOCK),
        y=run.vectors(BLOCK),
        peaks=Scratch(BLOCK, run.dtype),
    )
    run.log_space(log_paths.viterbi, in_log, path=path, score=score, messages=values)
    return path, score


def sample(chain: Chain, messages: Messages, seeds: Tensor) -> Tensor:
    """See ``reference.sample``."""
    run = _Launcher(chain, len(seeds))
    path = empty((len(seeds), run.batch, run.frames), torch.int64)
    common = {"path": path, "seeds": seeds.contiguous(), "samples": len(seeds)}
    run.dense(
        dense_paths.sample,
        messages.in_log,
        **common,
        scaled=messages.values.view(run.dtype),
        columns=run.matrix(),
        y=run.vectors(1),
    )
    run.log_space(
        log_paths.sample,
        messages.in_log,
        **common,
        log_likelihood=messages.log_likelihood,
        messages=messages.values,
    )
    return path

"""The posterior over the states of sparse graphs."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchseq._core.checks import as_lengths, check_tensor, refuse
from torchseq._core.parts import widen, working_dtype
from torchseq._core.tracing import value_check
from torchseq.graphs import Alignment, Graph
from torchseq.inference.markov import MarkovPosterior
from torchseq.inference.results import Paths
from torchseq.inference.scores import blame_score
from torchseq.kernels.backends import Backend
from torchseq.kernels.graph import autograd, reference
from torchseq.kernels.graph.net import Net, require_room
from torchseq.kernels.hmm.chain import Chain, reverse


class GraphPosterior(MarkovPosterior):
    """The distribution over the paths through a graph, proportional to ``exp(their total score)``.

    It has the verbs and conventions of ``HMMPosterior``, over the graph's S states, with a value
    for each of its A arcs in place of a K × K matrix. A query takes O(B T A) time. All but
    ``viterbi`` on the CPU take O(B T S) memory, and refuse if B T S is above 2³¹.

    Args:
        graph: One for each row, or one for all. Its weights take the type and device of the scores.
        log_emission: ``[B, T, C]``. Each state reads one column.
        lengths: ``[B]``, or None if there is no padding. Padding is never read.
        beam: At each frame, drop the states whose forward score is more than this below the best.
            ``viterbi`` prunes by its own scores. Every other result is exact for the paths that
            the forward pass leaves, and a row that has none left counts as impossible.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values: lengths, columns, labels, and that no live score is NaN
            or +inf.

    Attributes:
        graph: The graph.
        lengths: ``[B]``, int64.
        backend: The backend that runs, with ``"auto"`` resolved.
    """

    _kernels = autograd
    _chain: Net  # type: ignore[assignment]

    def __init__(
        self,
        graph: Graph,
        log_emission: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        beam: float | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        net = _as_net(graph, log_emission, lengths, check_beam(beam), validate)
        super().__init__("graph", net, log_emission.shape[1], backend, validate, graph.num_states)
        self.graph, self._log_emission = graph, log_emission
        self._is_pruned, self._is_wide = check_beam(beam) < math.inf, False

    def alignments(self) -> list[Alignment | None]:
        """Return the words and phones along each row's best path, or None if it has no path."""
        with torch.no_grad():
            return self.graph.spans(self.viterbi().states, self._log_emission)

    def column_probs(self) -> Tensor:
        """Return the probability that each frame reads each column, given all, ``[B, T, C]``."""
        return self._chain.by_column(self.smooth().probs)

    def entropy(self) -> Tensor:
        """See ``HMMPosterior.entropy``."""
        return super(GraphPosterior, self._widened()).entropy()

    def nbest(self, n: int) -> Paths:
        """See ``HMMPosterior.nbest``. Paths that differ in any state are distinct."""
        return super(GraphPosterior, self._widened()).nbest(n)

    def posterior_decode(self, *, possible: bool = False) -> Paths:
        """See ``HMMPosterior.posterior_decode``."""
        return super(GraphPosterior, self._widened()).posterior_decode(possible=possible)

    def forward_messages(self) -> Tensor:
        """Return log alpha, ``[B, T, S]``: log p(frames up to t, state at t). Padding is -inf."""
        return self._logarithms(self._ahead(False))

    def backward_messages(self) -> Tensor:
        """Return log beta, ``[B, T, S]``: log p(frames after t | state at t). Padding is -inf."""
        return self._logarithms(self._behind(False))

    def _max_marginals(self) -> Tensor:
        return self._ahead(True) + self._behind(True)

    def _ahead(self, best: bool) -> Tensor:
        net = self._widened()._chain
        emission = widen(net.emission).masked_fill(~net.live()[..., None], 0.0)
        return autograd.arrivals(net, self.backend, best) + emission

    def _behind(self, best: bool) -> Tensor:
        mirror = self._widened()._chain.mirrored(None)
        return reverse(mirror, autograd.arrivals(mirror, self.backend, best))

    def _widened(self) -> Self:
        """The same distribution, in which each state has its own column and there is no beam."""
        if self._is_wide:
            return self
        require_room(self._chain)
        if self._validate:
            self._check_scores()  # An error should name the user's column.
        net = self._chain.widened(self._messages() if self._is_pruned else None)
        wide = self._with(emission=net.emission, columns=net.columns, beam=net.beam)
        wide._is_pruned, wide._is_wide = False, True
        return wide

    def _check_scores(self) -> None:
        _explain(reference.spoil(self._chain, self.lengths * 0.0), self._chain)

    def _within(self, allowed: Tensor) -> Self:
        return super(GraphPosterior, self._widened())._within(allowed)

    def _joint_scores(self, paths: Tensor) -> Tensor:
        return reference.path_score((self._widened() if self._is_pruned else self)._chain, paths)

    def _by_step(self, counts: Tensor) -> Tensor:
        return counts[..., : self.graph.num_arcs]

    def _like_transition(self, counts: Tensor) -> Tensor:
        return counts[:, 0, : self.graph.num_arcs]

    def _explain_nan(self, totals: Tensor) -> None:
        _explain(totals, self._chain)


@value_check
def _explain(totals: Tensor, net: Net) -> None:
    blame_score(totals, Chain(*net[:5]), lambda row: {}, "log_weights", "column")


def check_beam(beam: float | None) -> float:
    """A beam as a number."""
    if beam is not None and not beam >= 0:
        raise ValueError(f"beam must be a log score of at least 0, or None, got {beam!r}.")
    return math.inf if beam is None else float(beam)


def _as_net(graph: Graph, emission: Tensor, lengths: object, beam: float, validate: bool) -> Net:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a torchseq.graphs.Graph, got {type(graph).__name__}.")
    check_tensor("log_emission", emission)
    if emission.dim() != 3 or emission.shape[2] == 0:
        raise ValueError(
            f"log_emission must have shape [batch, time, columns], got {list(emission.shape)}."
            + (" For one sequence, pass log_emission[None]." if emission.dim() == 2 else "")
        )
    (batch, frames, size), dtype = emission.shape, working_dtype(emission)
    if graph._rows() != 1 and graph._rows() != batch:
        raise ValueError(
            f"There are {graph._rows()} graphs, but log_emission has shape "
            f"{list(emission.shape)}, which must be [batch, time, columns]."
        )
    if validate:
        expected = f"below {size}, the number of columns in log_emission"
        refuse("The graph's columns", graph.columns, graph.columns >= size, expected)
    graph = graph.to(emission.device)
    unused = graph.columns < 0
    # Padding reads what another state reads, and so changes no frame's maximum.
    columns = graph.columns.where(~unused, graph.columns.amax(1, keepdim=True)).clamp(0, size - 1)
    weights = graph.log_weights.to(dtype).where(graph.sources >= 0, -math.inf)
    return Net(
        graph.log_initial.to(dtype).where(~unused, -math.inf),
        (weights if graph.num_arcs else pad(weights, (0, 1), value=-math.inf))[:, None],
        (emission if frames else pad(emission, (0, 0, 0, 1))).to(dtype),
        graph.log_final.to(dtype).where(~unused, -math.inf),
        as_lengths(lengths, batch, frames, emission.device, validate),
        columns,
        *graph._index,
        emission.new_full((1,), beam, dtype=dtype),
    )

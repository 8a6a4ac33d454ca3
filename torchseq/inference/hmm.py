"""The posterior of a hidden Markov model, or of a linear-chain conditional random field."""

from collections.abc import Sequence

from torch import Tensor

from torchseq.inference.markov import MarkovPosterior
from torchseq.inference.scores import as_chain, explain_nan
from torchseq.kernels.backends import Backend
from torchseq.kernels.hmm import autograd, reference


class HMMPosterior(MarkovPosterior):
    """The distribution over state sequences that is proportional to ``exp(their total score)``.

    Scores are logarithms and need not be normalised; -inf forbids. Nothing is computed until it
    is asked for, and all queries share one forward pass. Each takes O(B T K²) time and, except
    for ``pairwise``, O(B T K) memory (Rabiner, 1989). An impossible row scores -inf, with
    probabilities and gradients of 0 and states of -1.

    Args:
        log_initial: ``[K]`` or ``[B, K]``: the score of each state at the first frame.
        log_transition: ``[K, K]``, ``[B, K, K]`` or ``[B, T-1, K, K]``, indexed ``[from, to]``.
        log_emission: ``[B, T, K]``.
        lengths: ``[B]``, or None if there is no padding. Padding is never read.
        log_final: ``[K]`` or ``[B, K]``: a further score for each row's last state.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check values: lengths, labels, and that no live score is NaN or +inf.
            The checks wait for the device. Without them such a row scores NaN.

    In all but ``log_emission``, B may be 1.

    Attributes:
        lengths: ``[B]``, int64.
        backend: The backend that runs, with ``"auto"`` resolved.
    """

    _kernels = autograd

    def __init__(
        self,
        log_initial: Tensor,
        log_transition: Tensor,
        log_emission: Tensor,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        log_final: Tensor | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        scores = {
            "log_initial": log_initial,
            "log_transition": log_transition,
            "log_emission": log_emission,
        }
        if log_final is not None:
            scores["log_final"] = log_final
        chain = as_chain(scores, lengths, validate)
        super().__init__("hmm", chain, log_emission.shape[1], backend, validate)
        self._transition_shape = log_transition.shape
        self._stepwise = ["log_transition"] * (log_transition.dim() == 4)

    def _like_transition(self, counts: Tensor) -> Tensor:
        return counts.reshape(self._transition_shape)

    def _joint_scores(self, paths: Tensor) -> Tensor:
        return reference.path_score(self._chain, paths)

    def _explain_nan(self, totals: Tensor) -> None:
        explain_nan(totals, self._chain)

"""Variational Bayes."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchseq._core.parts import Part, Statistics, within
from torchseq._core.tables import ProbabilityTable
from torchseq.data.batches import Batch
from torchseq.emissions.gaussian import GaussianGroup
from torchseq.layers import Layer
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.layers.discrete import DiscreteLayer
from torchseq.layers.stationary import Stationary
from torchseq.training.beliefs import GaussianBeliefs, TableBeliefs
from torchseq.training.em import EM


class VariationalBayes(EM):
    """Fits a distribution over the parameters of a model with discrete states (Beal, 2003).

    Tables of probabilities get Dirichlet posteriors, and Gaussians normal-inverse-Wishart ones.
    They end up in ``history.parameter_posteriors``, and the model holds the expected probabilities,
    means and precisions. Any other part with an M-step gets its usual point estimate.

    The objective is a lower bound on log p(data), with the parameters integrated out, so it can
    compare numbers of states, unless point estimates come with each state. It never falls. The
    first epoch's is -inf, since that starts from a point. Priors come from ``model.set_priors``: by
    default Dirichlets of 1, and Gaussians that are placed around the data.

    Args:
        model: The layer to train.
        tolerance: Training stops once an epoch raises the bound by less than this, in nats a frame.
        chunk_size: As for ``EM``.
        pictures: Whether to draw the model and a posterior in TensorBoard.
    """

    def __init__(
        self,
        model: Layer,
        *,
        tolerance: float = 1e-6,
        chunk_size: ChunkSize = None,
        pictures: bool = True,
    ) -> None:
        super().__init__(model, tolerance=tolerance, chunk_size=chunk_size, pictures=pictures)
        self._beliefs = _conjugate_parts(model)

    def on_train_start(self) -> None:
        super().on_train_start()
        self._beliefs = _conjugate_parts(self.model)
        for belief in self.history.parameter_posteriors.values():
            belief |= {key: value.to(self.device) for key, value in belief.items()}

    def _learn(self, batch: Batch) -> tuple[Tensor, Tensor, Statistics]:
        with self._believing():
            return super()._learn(batch)

    @contextlib.contextmanager
    def _believing(self) -> Iterator[None]:
        """Have the model give its expected log scores."""
        try:
            for name, belief in self.history.parameter_posteriors.items():
                with torch.no_grad():
                    self._beliefs[name].part._offsets = self._beliefs[name].offsets(belief)
            yield
        finally:
            for kind in self._beliefs.values():
                kind.part._offsets = None

    @torch.no_grad()
    def _log_prior(self) -> float:
        if not (found := self.history.parameter_posteriors):
            return -math.inf
        others = (p for name, p in self.model.named_modules() if name not in found)
        density = sum(p._prior_density() for p in others if isinstance(p, Part) and p._has_prior())
        return float(density - sum(self._beliefs[name].divergence(b) for name, b in found.items()))

    @torch.no_grad()
    def _maximise(self, statistics: Statistics) -> None:
        statistics, found = dict(statistics), self.history.parameter_posteriors
        for name, kind in self._beliefs.items():
            # An emission keeps the counts of its table among its own statistics.
            owner = name if within(statistics, name) else name.rpartition(".")[0]
            own = {key: statistics[f"{owner}.{key}"] for key in kind.keys}
            found[name] = kind.update(own, found.get(name))
        with _frozen([kind.part for kind in self._beliefs.values()]):
            super()._maximise(statistics)


@contextlib.contextmanager
def _frozen(parts: list[Part]) -> Iterator[None]:
    parameters = [parameter for part in parts for parameter in part.parameters(recurse=False)]
    try:
        for parameter in parameters:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)


def _conjugate_parts(model: Layer) -> dict[str, Any]:
    if not isinstance(model, DiscreteLayer) or isinstance(
        getattr(model, "initial", None), Stationary
    ):
        raise TypeError(
            "Variational Bayes needs one chain of discrete states, and no stationary start. For "
            "the most probable parameters under a prior, use set_priors and method='em'."
        )
    if stepped := set(model.gradient_parameters()):
        names = ", ".join([name for name, p in model.named_parameters() if p in stepped][:3])
        raise TypeError(
            f"Variational Bayes takes no gradient steps. Freeze what needs them, such as {names}."
        )
    found: dict[str, Any] = {}
    for name, part in model.named_modules():
        learned = [parameter.requires_grad for parameter in part.parameters(recurse=False)]
        if isinstance(part, ProbabilityTable | GaussianGroup) and any(learned):
            if not all(learned):
                raise ValueError(
                    f"Variational Bayes learns both or neither of the means and covariances of "
                    f"{name}."
                )
            found[name] = (
                TableBeliefs(part) if isinstance(part, ProbabilityTable) else GaussianBeliefs(part)
            )
    if not found:
        raise ValueError("There is no table of probabilities or Gaussian to train.")
    return found

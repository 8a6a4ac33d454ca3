"""Models from other libraries."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchseq import emissions
from torchseq.layers import CRF, HMM

__all__ = ["from_hmmlearn", "from_pytorch_crf"]

_FORMS: dict[str, Any] = {
    "diag": "diagonal",
    "spherical": "spherical",
    "full": "full",
    "tied": "tied",
}
# hmmlearn's letters for the parameters that it trains.
_LETTERS = {"means": "m", "log_scale": "c", "log_rates": "l", "table.logits": "ew"}


def from_hmmlearn(model: Any) -> HMM:
    """Return a float64 ``HMM`` with the scores and paths of a fitted hmmlearn model.

    It takes ``CategoricalHMM``, ``GaussianHMM``, ``GMMHMM``, ``MultinomialHMM``, ``PoissonHMM``,
    and the point estimates of the two variational models. What ``params`` leaves out is frozen.
    Priors are not carried over, and a probability of 0 stays 0.
    """
    kinds = [kind for kind in type(model).__mro__ if kind.__module__.startswith("hmmlearn.")]
    name = kinds[0].__name__.removeprefix("Variational") if kinds else None
    if name not in _EMISSIONS:
        raise TypeError(
            f"model must be one of hmmlearn's {', '.join(_EMISSIONS)}, got {type(model).__name__}."
        )
    for method in ("_compute_likelihood", "_compute_log_likelihood"):
        if getattr(type(model), method) is not getattr(kinds[0], method):
            raise TypeError(f"{type(model).__name__} scores frames in a way of its own.")
    emission = _EMISSIONS[name](model)
    initial, transition = _read(model, "startprob_"), _read(model, "transmat_")
    hmm = HMM(model.n_components, emission, initial=initial, transition=transition)
    hmm.initial.requires_grad_("s" in model.params)
    hmm.transition.requires_grad_("t" in model.params)
    for key, parameter in emission.named_parameters():
        parameter.requires_grad_(not set(_LETTERS[key]).isdisjoint(model.params))
    return hmm


def from_pytorch_crf(
    module: nn.Module, *, tag_names: Sequence[str] | None = None, scheme: Any = None
) -> CRF:
    """Return a ``CRF`` with a copy of the weights of a ``torchcrf.CRF``, in their type and place.

    It gives the same losses and paths, unless a ``scheme`` for ``tag_names`` is given, as for
    ``CRF``. It takes scores ``[B, T, K]`` whatever the module's ``batch_first``.
    """
    names = {
        "initial": "start_transitions",
        "transition": "transitions",
        "final": "end_transitions",
    }
    weights: dict[str, Any] = {part: getattr(module, name, None) for part, name in names.items()}
    if not all(isinstance(weight, Tensor) for weight in weights.values()):
        raise TypeError(f"module must be pytorch-crf's CRF, got {type(module).__name__}.")
    crf = CRF(len(weights["initial"]), tag_names=tag_names, scheme=scheme).to(weights["initial"])
    for part, weight in weights.items():
        table, forbidden = getattr(crf, part), weight.isneginf()
        table.allowed &= ~forbidden
        table.weight.detach().copy_(weight.detach().masked_fill(forbidden, 0.0))
        table.requires_grad_(weight.requires_grad)
    return crf


def _read(model: Any, name: str) -> Tensor:
    if getattr(model, name, None) is None:
        raise ValueError(
            f"The {type(model).__name__} has no {name.strip('_')}_. Fit it, or set that."
        )
    return torch.from_numpy(np.array(getattr(model, name), dtype=np.float64))


def _categorical(model: Any) -> nn.Module:
    probs = _read(model, "emissionprob_")
    return emissions.Categorical(model.n_components, probs.shape[-1], probs)


def _multinomial(model: Any) -> nn.Module:
    probs, trials = _read(model, "emissionprob_"), max(int(np.max(model.n_trials) or 1), 1)
    return emissions.Multinomial(model.n_components, probs.shape[-1], probs, num_trials=trials)


def _poisson(model: Any) -> nn.Module:
    rates = _read(model, "lambdas_")
    return emissions.Poisson(model.n_components, rates.shape[-1], rates)


def _gaussian(model: Any) -> nn.Module:
    # The public ``covars_`` is always matrices, and the wrong ones after a spherical fit.
    means, covariances, form = (
        _read(model, "means_"),
        _read(model, "_covars_"),
        _FORMS[model.covariance_type],
    )
    if form == "spherical" and covariances.dim() == 2:
        same = bool((covariances == covariances[:, :1]).all())
        covariances, form = (covariances[:, 0], form) if same else (covariances, "diagonal")
    return emissions.Gaussian(model.n_components, means.shape[-1], form, means, covariances)


def _mixture(model: Any) -> nn.Module:
    means, covariances, weights = (_read(model, name) for name in ("means_", "covars_", "weights_"))
    sizes = model.n_components, means.shape[-1], model.n_mix
    return emissions.GaussianMixture(
        *sizes, _FORMS[model.covariance_type], means, covariances, weights
    )


_EMISSIONS = {
    "CategoricalHMM": _categorical,
    "GaussianHMM": _gaussian,
    "GMMHMM": _mixture,
    "MultinomialHMM": _multinomial,
    "PoissonHMM": _poisson,
}

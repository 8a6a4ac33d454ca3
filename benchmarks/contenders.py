"""The same three tasks in torchseq and in each peer.

A contender takes normalised log scores and returns, for each task it has, a function of no
arguments. Inputs are converted, and moved from the CPU to the contender's device, and code is
compiled before that function is timed.

* ``gradient``: the summed log-likelihood, and its gradient by all three scores.
* ``viterbi``: the best paths, ``[B, T]``.
* ``ffbs``: one posterior sample of each row, ``[B, T]``.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch
from dynamax.hidden_markov_model import (
    hmm_filter,
    hmm_posterior_mode,
    hmm_posterior_sample,
    hmm_smoother,
)
from hmmlearn import _hmmc
from pyro.distributions import DiscreteHMM, TorchDistribution
from timing import DEVICE, on_device, place_jax
from torchcrf import CRF

from torchseq.inference import HMMPosterior

# Pyro's parallel scan and pytorch-crf's autograd graph both hold B T K² numbers.
_MOST_PAIRS = 2e8


def _leaves(*scores):
    return [part.clone().requires_grad_() for part in on_device(scores)]


def _with_gradient(total, leaves):
    return total.detach(), torch.autograd.grad(total, leaves)[-1]


def ours(*scores):
    scores, leaves = on_device(scores), _leaves(*scores)
    return {
        "gradient": lambda: _with_gradient(HMMPosterior(*leaves).log_likelihood().sum(), leaves),
        "viterbi": lambda: HMMPosterior(*scores).viterbi().states,
        "ffbs": lambda: HMMPosterior(*scores).ffbs()[0],
    }


def _as_jax(initial, transition, emission):
    place_jax()
    jax.config.update("jax_enable_x64", emission.dtype == torch.float64)
    return [jnp.asarray(part.numpy()) for part in (initial.exp(), transition.exp(), emission)]


def _compiled(function, *arguments):
    function = jax.jit(function)
    return lambda: jax.block_until_ready(function(*arguments))


def dynamax(*scores):
    arrays = _as_jax(*scores)
    keys = jax.random.split(jax.random.key(0), len(arrays[2]))

    def total(*arrays):
        return jax.vmap(hmm_filter, (None, None, 0))(*arrays).marginal_loglik.sum()

    gradient = _compiled(jax.value_and_grad(total, (0, 1, 2)), *arrays)

    def value_and_gradient():
        value, gradients = gradient()
        return value, gradients[2]

    sample = jax.vmap(lambda *a: hmm_posterior_sample(*a)[1], (0, None, None, 0))
    return {
        "gradient": value_and_gradient,
        "viterbi": _compiled(jax.vmap(hmm_posterior_mode, (None, None, 0)), *arrays),
        "ffbs": _compiled(sample, keys, *arrays),
    }


def dynamax_smoother(*scores):
    """The gradient as the smoother's expected counts, which can beat autodiff."""

    def counts(*arrays):
        posterior = jax.vmap(hmm_smoother, (None, None, 0))(*arrays)
        return (
            posterior.marginal_loglik.sum(),
            posterior.smoothed_probs,
            posterior.trans_probs.sum(0),
        )

    return {"gradient": _compiled(counts, *_as_jax(*scores))}


def hmmlearn(initial, transition, emission):
    """Its compiled kernels, without the checks around them, in their faster "scaling" form."""
    start, matrix = initial.double().exp().numpy(), transition.double().exp().numpy()
    rows = emission.double().numpy()

    def gradient():
        total, occupancy, counts = 0.0, [], 0.0
        for row in rows:
            weights = np.exp(row)
            log_likelihood, alpha, scales = _hmmc.forward_scaling(start, matrix, weights)
            beta = _hmmc.backward_scaling(start, matrix, weights, scales)
            counts = counts + _hmmc.compute_scaling_xi_sum(alpha, matrix, beta, weights)
            occupancy.append(alpha * beta / scales[:, None])
            total += log_likelihood
        return total, occupancy

    return {
        "gradient": gradient,
        "viterbi": lambda: [_hmmc.viterbi(start, matrix, row)[1] for row in rows],
    }


def hmmlearn_log(initial, transition, emission):
    """Its log-space kernels, for scores on which scaling fails."""
    start, matrix = initial.double().exp().numpy(), transition.double().exp().numpy()
    rows = emission.double().numpy()

    def gradient():
        total, occupancy, counts = 0.0, [], 0.0
        for row in rows:
            log_likelihood, alpha = _hmmc.forward_log(start, matrix, row)
            beta = _hmmc.backward_log(start, matrix, row)
            counts = counts + np.exp(_hmmc.compute_log_xi_sum(alpha, matrix, beta, row))
            occupancy.append(np.exp(alpha + beta - log_likelihood))
            total += log_likelihood
        return total, occupancy

    return {"gradient": gradient}


def pytorch_crf(initial, transition, emission):
    crf = CRF(len(initial)).to(DEVICE, emission.dtype)
    crf.load_state_dict(
        {
            "start_transitions": initial,
            "transitions": transition,
            "end_transitions": 0 * initial.exp(),
        }
    )
    (scores,) = _leaves(emission.transpose(0, 1).contiguous())
    mask = torch.ones(scores.shape[:2], dtype=torch.bool, device=DEVICE)

    def gradient():
        total = crf._compute_normalizer(scores, mask).sum()
        total, found = _with_gradient(total, [crf.start_transitions, crf.transitions, scores])
        return total, found.transpose(0, 1)

    tasks = {"viterbi": torch.no_grad()(lambda: crf.decode(scores, mask))}
    # Each frame's backward step fills a tensor of all frames, so the time grows with T².
    if emission.numel() * len(initial) <= _MOST_PAIRS and emission.shape[1] <= 20_000:
        tasks["gradient"] = gradient
    return tasks


class _Scores(TorchDistribution):
    """An observation distribution whose log-probabilities are given."""

    def __init__(self, scores):
        super().__init__(scores.shape, validate_args=False)
        self.scores = scores

    def log_prob(self, value):
        return self.scores


def pyro_log_likelihood(initial, transition, emission):
    # Pyro's chain has one state before the first observation, which takes the first frame.
    first = initial + emission[:, 0]
    hmm = DiscreteHMM(first, transition, _Scores(emission[:, 1:]), validate_args=False)
    return hmm.log_prob(emission[:, 1:, 0].detach()) + first.logsumexp(-1)


def pyro(initial, transition, emission):
    if emission.numel() * len(initial) > _MOST_PAIRS:
        return {}
    leaves = _leaves(initial, transition, emission)

    return {"gradient": lambda: _with_gradient(pyro_log_likelihood(*leaves).sum(), leaves)}


PEERS = {
    "dynamax": [dynamax, dynamax_smoother],
    "hmmlearn": [hmmlearn, hmmlearn_log],
    "pytorch-crf": [pytorch_crf],
    "Pyro": [pyro],
}
"""Each peer's ways of doing the tasks. The fastest one with the right answer counts."""

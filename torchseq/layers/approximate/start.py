"""Start a switching model from one linear-Gaussian model and one HMM."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchseq import emissions
from torchseq._core.checks import as_tensor
from torchseq._core.parts import Part, widen, within
from torchseq.inference.approximate.filtering import Frames
from torchseq.inference.approximate.gaussian import Normal, times
from torchseq.inference.approximate.switching.model import Slices
from torchseq.inference.approximate.switching.variational import both_states
from torchseq.layers.gaussian.ssm import LinearGaussianSSM
from torchseq.layers.hmm import HMM

_LINEAR_STEPS, _MARKOV_STEPS = 10, 30
# Each mode also gets this share of all frames, so that none starts from too few.
_SHARED = 0.01


def start_from_data(
    model: Any,
    sequences: Sequence[Any],
    labels: Sequence[Any] | None,
    generator: torch.Generator | None,
) -> None:
    """See ``SwitchingSSM.initialize``."""
    device, count = model._device(), model.num_modes
    rows = [widen(as_tensor("A sequence", own).to(device)) for own in sequences]
    sizes = [len(own) for own in rows]
    x, lengths, _, _ = model._read(pad_sequence(rows, batch_first=True), sizes, None)
    with torch.random.fork_rng([]):
        single = LinearGaussianSSM(
            model.state_dim, model.obs_dim, emission_noise=model.sensor.form, backend=model.backend
        )
        single = single.to(x)
    single.initialize([own[:size] for own, size in zip(x, sizes, strict=True)])
    for _ in range(_LINEAR_STEPS):
        single.m_step(single.e_step(x, lengths).statistics)
    frames = Frames.of(x, lengths, None)
    both = both_states(single.posterior(x, lengths))
    known = None
    if labels is not None:
        known = pad_sequence(
            [as_tensor("labels", own).to(device) for own in labels], batch_first=True
        )
    chain = _divide(model, single, x, lengths, both, known, generator)
    probs = (1 - _SHARED) * chain.smooth().probs + _SHARED / count
    mean, cov = (own[:, :, None].expand(*probs.shape, *own.shape[2:]) for own in both)
    slices = Slices(probs, mean, cov, pad(chain.pairwise(), (0, 0, 0, 0, 1, 0)))
    # The sums are taken about the present values, so the second round loses no digits to them.
    unset = {part: part._unset_names() for part in model.modules() if isinstance(part, Part)}
    for again in (True, False):
        sums = model._sums(slices, frames, frames.live())
        for name in ("first", "dynamics", "sensor"):
            getattr(model, name).m_step(within(sums, name), starting=True)
        for part, names in unset.items() if again else ():
            part._await_data(*names)
    for name in ("initial", "transition"):
        getattr(model, name).initialize(sums[f"{name}.counts"])


def _divide(
    model: Any,
    single: Any,
    x: Tensor,
    lengths: Tensor,
    both: Normal,
    labels: Tensor | None,
    generator: torch.Generator | None,
) -> Any:
    """The posterior of an HMM over the single model's states, or over its errors."""
    states, count = both.mean[..., model.state_dim :], model.num_modes
    emission: Any = emissions.Autoregressive(count, model.state_dim, 1, "full")
    if model.sensor.view().switches():
        states, emission = x, emissions.Autoregressive(count, model.obs_dim, 1, model.sensor.form)
    if not model.dynamics.view().switches():
        states = x - times(single.emission_matrix, both.mean[..., model.state_dim :])
        emission = emissions.Gaussian(count, model.obs_dim, model.sensor.form)
    hmm, sizes = HMM(count, emission, backend=model.backend).to(x), lengths.tolist()
    cut = (
        None if own is None else [row[:size] for row, size in zip(own, sizes, strict=True)]
        for own in (states, labels)
    )
    hmm.initialize(*cut, generator=generator)  # type: ignore[arg-type]
    for _ in range(_MARKOV_STEPS):
        hmm.m_step(hmm.e_step(states, lengths, labels=labels).statistics, 1.0)
    return hmm.posterior(states, lengths, labels=labels)

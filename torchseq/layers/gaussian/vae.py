"""A linear-Gaussian chain between an encoder and a decoder."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchseq._core.calling import prepare_input
from torchseq._core.checks import as_batch, check_count, is_among
from torchseq._core.fillers import filler_for
from torchseq._core.parts import parameter_dtype
from torchseq._core.sampling import seeded
from torchseq.inference import KalmanPosterior
from torchseq.inference.extension import extend_frames
from torchseq.kernels.backends import Backend
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.context import Context
from torchseq.layers.gaussian.chain import ChainLayer, Values
from torchseq.layers.gaussian.noise import Form


class StructuredVAE(ChainLayer):
    """A variational autoencoder whose prior is a linear-Gaussian chain (Johnson et al., 2016).

    Its posterior is the chain times the encoder's evidence. Calling it returns, for each sequence,
    a random estimate of a lower bound on the log-likelihood, ``[B]``: the decoder's score of ``x``
    at samples of that posterior, less its divergence from the prior.

    Args:
        state_dim: n.
        encoder: Maps ``x``, ``[B, T, ...]``, to a precision, ``[B, T, n, n]`` or its diagonal
            ``[B, T, n]``, and an information vector ``[B, T, n]``. It is called as the modules of a
            ``LinearGaussianSSM`` are. A frame that is all NaN gives no evidence.
        decoder: Maps states ``[B, T, n]`` to a ``torch.distributions`` object over ``x``. A missing
            component is left out, together with any that share its event.
        num_samples: How many samples the estimate averages.

    The other arguments are those of a ``LinearGaussianSSM``. By default each component of the
    state starts as a slow process of unit variance.
    """

    def __init__(
        self,
        state_dim: int,
        encoder: nn.Module,
        decoder: nn.Module,
        *,
        num_samples: int = 1,
        input_dim: int = 0,
        initial_mean: Any = None,
        initial_cov: Any = None,
        transition_matrix: Any = None,
        transition_cov: Any = None,
        transition_offset: Any = None,
        transition_control: Any = None,
        transition_noise: Form = "full",
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(state_dim, input_dim, backend, validate)
        for name, network in (("encoder", encoder), ("decoder", decoder)):
            if not isinstance(network, nn.Module):
                raise TypeError(f"{name} must be an nn.Module, got {type(network).__name__}.")
        given = {
            "initial_mean": initial_mean,
            "initial_cov": initial_cov,
            "transition_matrix": transition_matrix,
            "transition_cov": transition_cov,
            "transition_offset": transition_offset,
            "transition_control": transition_control,
        }
        self._add_chain(given, transition_noise, parameter_dtype(encoder, decoder, *given.values()))
        self.initial.stop_waiting()
        self.transition.stop_waiting()
        self.encoder, self.decoder = encoder, decoder
        self.num_samples = check_count("num_samples", num_samples)

    def posterior(
        self, x: Tensor, lengths: Any = None, *, inputs: Any = None, labels: Any = None
    ) -> KalmanPosterior:
        """Run the encoder once, and return the states' distribution for ``x``, ``[B, T, ...]``."""
        context = self._read(x, lengths, inputs, labels)
        return self._posterior(self._values(context), context)

    def log_likelihood(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Tensor:
        """Return an estimate of the evidence lower bound, ``[B]``."""
        x, lengths = as_batch(x, lengths, self.validate)
        return self._bound(x, self.posterior(x, lengths, **options), generator)

    @torch.no_grad()
    def sample(
        self,
        batch_size: int,
        length: int,
        *,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Draw ``states``, ``[batch_size, length, n]``, and decode ``observations`` from them."""
        context = self._blind_context(batch_size, length, inputs)
        nothing = self._anchor().new_zeros(batch_size, length, self.state_dim)
        prior = self._evidence_posterior(nothing, nothing, self._values(context), context)
        states = prior.ffbs(generator=generator)[0]
        with seeded(generator, states.device):
            return Sample(states, self._decode(states, context.lengths).sample())

    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        inputs: Sequence[Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        """Do nothing: the states have no meaning until the networks give them one."""

    def e_step(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        viterbi: bool = False,
    ) -> Expectation:
        """Refuse, since nothing has a closed form."""
        raise TypeError("A StructuredVAE is trained by gradient descent. Use method='sgd'.")

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}"

    def _marginal(self, x: Tensor, posterior: Any) -> Tensor:
        return self._bound(x, posterior, None)

    def _networks(self) -> list[nn.Module]:
        return [*super()._networks(), self.encoder]

    def _read(self, x: Any, lengths: Any, inputs: Any, labels: Any = None) -> Context:
        if labels is not None:
            raise TypeError("A StructuredVAE takes no labels.")
        x, lengths = as_batch(x, lengths, self.validate)
        return self._context(x, lengths, x.shape[1], inputs)

    def _posterior(self, values: Values, context: Context) -> KalmanPosterior:
        return self._evidence_posterior(*self._evidence(context), values, context)

    def _continued(self, values: Values, context: Context, longer: Context) -> KalmanPosterior:
        precision, information = (
            extend_frames(p, context.lengths, longer.frames) for p in self._evidence(context)
        )
        return self._evidence_posterior(precision, information, values, longer)

    def _evidence(self, context: Context) -> tuple[Tensor, Tensor]:
        found, shape = (
            context.run("encoder", self.encoder),
            (context.lengths.shape[0], context.frames, self.state_dim),
        )
        pair = isinstance(found, tuple | list) and all(map(torch.is_tensor, found))
        shapes = [tuple(part.shape) for part in found] if pair else f"a {type(found).__name__}"
        fits = pair and len(found) == 2 and is_among(found[1].shape, [shape])
        if not (fits and is_among(found[0].shape, [shape, (*shape, self.state_dim)])):
            raise ValueError(
                f"The encoder must return a precision of shape {[*shape, self.state_dim]} or "
                f"{list(shape)}, and an information vector of shape {list(shape)}, got {shapes}."
            )
        seen = context.observed()
        blank = ~seen.unsqueeze(2).flatten(2).any(2)
        precision, information = (p.masked_fill(_like(blank, p), 0.0) for p in found)
        return precision, information

    def _evidence_posterior(
        self, precision: Tensor, information: Tensor, values: Values, context: Context
    ) -> KalmanPosterior:
        chain = self._arguments(values, context)
        chain |= {"backend": self.backend, "validate": self.validate}
        return self._in_own_type(
            KalmanPosterior.from_evidence(precision, information, context.lengths, **chain)
        )

    def _decode(self, states: Tensor, lengths: Tensor) -> Distribution:
        found = self.decoder(prepare_input(self.decoder, states, lengths))
        if not isinstance(found, Distribution):
            raise TypeError(
                f"The decoder must return a torch.distributions object, got {type(found).__name__}."
            )
        return found

    def _bound(
        self, x: Tensor, posterior: KalmanPosterior, generator: torch.Generator | None
    ) -> Tensor:
        seen = Context(x, posterior.lengths, x.shape[1], None).observed()
        total = -posterior.kl_divergence()
        for states in posterior.ffbs(self.num_samples, generator=generator):
            decoded = self._decode(states, posterior.lengths)
            if (shape := decoded.batch_shape + decoded.event_shape) != x.shape:
                raise ValueError(
                    f"The decoder's distribution must be over the shape of x, {list(x.shape)}, "
                    f"got {list(shape)}."
                )
            filler = filler_for(decoded, x.to(self._dtype()))
            scores = decoded.log_prob(torch.where(seen, x.to(filler.dtype), filler))
            used = seen.unsqueeze(scores.dim()).flatten(scores.dim()).all(-1)
            total = total + scores.where(used, 0.0).flatten(1).sum(1) / self.num_samples
        return total.to(self._dtype())


def _like(frames: Tensor, values: Tensor) -> Tensor:
    """``frames``, ``[B, T]``, with the rank of ``values``."""
    return frames.view(*frames.shape, *[1] * (values.dim() - 2))

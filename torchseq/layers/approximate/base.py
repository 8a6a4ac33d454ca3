"""What layers with approximate inference share: a method, forecasts, samples and streams."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_batch, as_lengths, check_count, refuse
from torchseq._core.padding import take_frames, zero_padding
from torchseq._core.parts import widen
from torchseq._core.sampling import seeded
from torchseq.inference.approximate.filtering import Frames, Method
from torchseq.inference.approximate.posterior import Approximation, Future
from torchseq.layers.approximate.stream import ApproximateStream
from torchseq.layers.context import Context
from torchseq.layers.methods import MethodLayer


class ApproximateLayer(MethodLayer):
    """One with a continuous state, whose methods are all approximate."""

    lookback = 0
    _is_exact = False
    _posterior_class: type[Approximation]
    _sample_class: Any
    obs_dim: int | None

    def __init__(self, state_dim: int, method: Method, validate: bool) -> None:
        super().__init__()
        self.state_dim, self.validate = check_count("state_dim", state_dim), validate
        self.method = self._chosen(method)

    @abstractmethod
    def _view(self) -> Any:
        """The model as its methods see it."""

    def posterior(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        method: Method | None = None,
        inputs: Any = None,
        labels: Any = None,
        generator: torch.Generator | None = None,
    ) -> Any:
        """Return what a method makes of the states. Nothing is computed until it is asked for.

        Args:
            x: Observations ``[B, T, m]``, or ``[B, T]`` if m is 1. NaN is a missing component.
            lengths: ``[B]``, or None if there is no padding.
            method: From ``torchseq.inference``. By default it is the layer's own.
            inputs: ``[B, T, ...]``, for a ``NonlinearSSM`` whose functions name them.
            labels: For a ``SwitchingSSM``, modes ``[B, T]`` or boolean sets of them ``[B, T, K]``.
            generator: The source of a method's random numbers. All queries share one draw.
        """
        context, method = self._read(x, lengths, inputs), self._chosen(method)
        frames = Frames.of(context.x, context.lengths, context.inputs)  # type: ignore[arg-type]
        found = self._posterior_class(self._view(), frames, method, context.frames, generator)
        return found if labels is None else found.given(labels)

    @torch.no_grad()
    def simulate(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        horizon: int,
        num_samples: int = 1,
        future_inputs: Any = None,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Any:
        """Draw how each row goes on: what ``sample`` returns, ``[S, B, horizon, ...]``."""
        future = self._ahead(x, lengths, horizon, future_inputs, generator=generator, **options)
        return self._sample_class(
            *future.simulate(check_count("num_samples", num_samples, 0), generator)
        )

    @torch.no_grad()
    def sample(
        self,
        batch_size: int,
        length: int,
        *,
        inputs: Any = None,
        generator: torch.Generator | None = None,
    ) -> Any:
        """Draw sequences ``[batch_size, length, ...]``, under any ``inputs`` of that shape."""
        shape = check_count("batch_size", batch_size, 0), check_count("length", length, 0)
        lengths = as_lengths(None, *shape, self._device(), False)
        nothing = torch.zeros(*shape, 1, device=lengths.device)
        frames = Frames.of(nothing, lengths, self._read_inputs(inputs, lengths, length))
        with seeded(generator, lengths.device):
            return self._sample_class(
                *(own[:, :length, 0] for own in self._view().sample(frames, 1))
            )

    def stream(
        self,
        batch_size: int = 1,
        lag: int = 0,
        *,
        method: Method | None = None,
        generator: torch.Generator | None = None,
    ) -> ApproximateStream:
        """See ``Layer.stream``. With a lag it runs the method's smoother over that many frames."""
        return ApproximateStream(self, batch_size, lag, self._chosen(method), generator)

    def _read(self, x: Any, lengths: Any, inputs: Any) -> Context:
        x, lengths = as_batch(x, lengths, self.validate)
        x = x[..., None] if x.dim() == 2 and self.obs_dim in (1, None) else x
        if x.dim() != 3 or x.shape[2] != (self.obs_dim or x.shape[2]):
            raise ValueError(
                f"x must have shape [batch, time, {self.obs_dim or 'size'}], got {list(x.shape)}."
                + " For one sequence, pass x[None] to a query, or [x] to fit." * (x.dim() == 2)
            )
        if x.device != self._device():
            raise ValueError(f"x is on {x.device}, but the model is on {self._device()}.")
        if self.validate:
            refuse("x", x, zero_padding(x.isinf(), lengths), "finite, or NaN if it is missing")
        return Context(
            widen(x), lengths, x.shape[1], self._read_inputs(inputs, lengths, x.shape[1])
        )

    def _read_inputs(self, inputs: Any, lengths: Tensor, frames: int) -> Tensor | None:
        if inputs is not None:
            raise ValueError(f"There are inputs, but this {type(self).__name__} takes none.")
        return None

    def _future(
        self, x: Tensor, lengths: Any, horizon: int, future_inputs: Any, **options: Any
    ) -> Future:
        context = self._read(x, lengths, options.get("inputs"))
        longer = context.extended(horizon, future_inputs, self.validate).inputs
        inputs = None if longer is None else take_frames(longer, context.lengths, horizon)
        scalar = as_batch(x, lengths, False)[0].dim() == 2
        return Future(self.posterior(x, lengths, **options), horizon, inputs, scalar)

"""What layers share whose queries take a method of inference."""

from typing import Any

import torch

from torchseq.layers.base import Layer
from torchseq.layers.freezing import Freezing


class MethodLayer(Freezing, Layer):
    """Every query also takes a ``method``, and a ``generator`` for one that draws."""

    method: Any
    _methods: tuple[type, ...]

    def ffbs(
        self,
        x: Any,
        lengths: Any = None,
        num_samples: int = 1,
        *,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Any:
        """Draw paths given ``x``, ``[num_samples, B, T, ...]``. A network's are by name."""
        options |= {"generator": generator}
        return self.posterior(x, lengths, **options).ffbs(num_samples, generator=generator)

    def _chosen(self, method: Any) -> Any:
        method = self.method if method is None else method
        if not isinstance(method, self._methods):
            listed = ", ".join(f"{own.__name__}(...)" for own in self._methods)
            raise TypeError(
                f"method must be one of {listed}, from torchseq.inference, got {method!r}."
            )
        return method

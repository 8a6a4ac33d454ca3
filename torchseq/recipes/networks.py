"""The network that the recipes use as a frame classifier."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchseq._core.padding import live_frames

__all__ = ["ConvNet"]


class ConvNet(nn.Module):
    """Convolutions over time, from ``[B, T, features]`` to ``[B, T, outputs]``.

    Args:
        features: The size of a frame.
        outputs: The number of scores for each frame.
        channels: The width of the hidden layers.
        dilations: One for each layer, whose kernel spans three frames that far apart.
        dropout: The rate after each layer.
    """

    def __init__(
        self,
        features: int,
        outputs: int,
        channels: int = 128,
        dilations: Sequence[int] = (1, 1, 1),
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        widths = [features] + [channels] * len(dilations)
        self.layers = nn.ModuleList(
            nn.Conv1d(width, channels, 3, padding=dilation, dilation=dilation)
            for width, dilation in zip(widths, dilations, strict=False)
        )
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(widths[-1], outputs)

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return logits ``[B, T, outputs]``. A row's do not depend on how much padding it has."""
        live, hidden = live_frames(lengths, x.shape[1])[:, None], x.mT
        for layer in self.layers:
            hidden = self.dropout(layer(hidden * live).relu())
        return self.output(hidden.mT)

"""Build a time series' layer from its description, which a checkpoint keeps."""

import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq import durations, emissions
from torchseq._core.parts import within
from torchseq.data.series import Series
from torchseq.data.text import File, Line
from torchseq.layers import HMM, HSMM, LinearGaussianSSM
from torchseq.recipes.saved import read_checkpoint, section_of

FORMAT = 1
DURATIONS: dict[str, Any] = {
    "negative_binomial": durations.NegativeBinomial,
    "poisson": durations.ShiftedPoisson,
    "geometric": durations.Geometric,
    "table": durations.Table,
}


class SeriesModel:
    """A layer with the names of its columns and states. ``load_model`` returns one.

    Attributes:
        model: An ``HMM``, ``HSMM`` or ``LinearGaussianSSM`` in float64, over ``[B, T, values]``.
        values: The names of the value columns.
    """

    def __init__(self, description: dict[str, Any]) -> None:
        self._description, self._design = description, description["design"]
        self.values: list[str] = description["values"]
        self._is_discrete = self._design["family"] != "state_space"
        build = _discrete if self._is_discrete else _continuous
        self.model: Any = build(self._design, len(self.values)).double()

    @property
    def state_names(self) -> list[str]:
        """A name for each of the layer's discrete states, or for each component of its state.

        States without a label are numbered in the order of their means of the first value.
        """
        if not self._is_discrete:
            return self._component_names()
        names = list(self._description["label_names"])
        means = self._moments()[0][len(names) :, 0]
        free = [own for own in map(str, range(self.model.num_states)) if own not in names]
        return names + [free[rank] for rank in means.argsort(stable=True).argsort().tolist()]

    def _component_names(self) -> list[str]:
        structure, size = self._design["structure"], self.model.state_dim
        if structure == "local_level":
            return ["level"] if size == 1 else [f"{name}_level" for name in self.values]
        if structure == "local_trend":
            return ["level", "slope", "season", *(f"season_lag_{n}" for n in range(1, size))][:size]
        if structure == "autoregression":
            return [f"{name}_lag_{n}" for n in range(self._design["order"]) for name in self.values]
        return [f"state_{index}" for index in range(size)]

    def _shown(self) -> list[int]:
        """The states, or the components that say something new, in the order of a report."""
        names = self.state_names
        if self._is_discrete:
            first = len(self._description["label_names"])
            return [*range(first), *sorted(range(first, len(names)), key=lambda k: int(names[k]))]
        count = {"local_trend": 3, "autoregression": 0}.get(self._design["structure"])
        return list(range(len(names)))[:count]

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Each discrete state's means and variances, ``[K, values]``."""
        mean, variance = (own.detach() for own in self.model.emission.moments())
        return mean, variance.expand_as(mean)

    def _check(self, path: File, series: Sequence[Series], labelled: bool = False) -> None:
        """Raise about a value that the emission cannot score, or if ``labelled`` a new label."""
        known = {None, *self._description["label_names"]}
        for own in series if labelled else ():
            for label, line in zip(own.labels or (), own.lines, strict=False):
                if label not in known:
                    raise Line(path, line, "").fault(f"the training data has no label {label!r}")
        for own in series if self._design.get("emission") == "poisson" else ():
            if (bad := ((own.values < 0) | (own.values.frac() > 0)).nonzero()).numel():
                row, column = bad[0].tolist()
                raise Line(path, own.lines[row], "").fault(
                    f"{own.values[row, column].item():g} in column {self.values[column]!r} is not "
                    "a count, which a Poisson emission needs"
                )

    def _labels(self, series: Series) -> Tensor:
        """``[T, K]``: the states that each row may have. One with no label allows all."""
        index = {name: place for place, name in enumerate(self._description["label_names"])}
        states = torch.tensor([index.get(own or "", -1) for own in series.labels or ()])[:, None]
        return (states == torch.arange(self.model.num_states)) | (states < 0)

    def _start_rows(self, values: Tensor) -> int:
        """How many first rows only settle a wide prior, and so are left out of a likelihood."""
        needed = {
            "local_level": 1,
            "local_trend": self.model.state_dim if not self._is_discrete else 0,
            "autoregression": self._design.get("order"),
        }.get(self._design.get("structure"))
        if not needed:
            return 0
        seen = (
            (~values.isnan()).cumsum(0).masked_fill(values.isnan().all(0), math.prod(values.shape))
        )
        return min(int((seen.amin(1) < needed).sum()) + 1, len(values))


def _discrete(design: dict[str, Any], dim: int) -> Any:
    size = design["num_states"]
    emission: Any = (
        emissions.Poisson(size, dim)
        if design["emission"] == "poisson"
        else emissions.Gaussian(size, dim, design["covariance"])
    )
    if design["family"] == "hmm":
        return HMM(size, emission)
    limits = {name: design[name] for name in ("max_duration", "min_duration")}
    return HSMM(size, emission, DURATIONS[design["duration"]](size, **limits))


def _continuous(design: dict[str, Any], dim: int) -> Any:
    structure = design["structure"]
    if structure == "local_level":
        return LinearGaussianSSM.local_level(dim)
    if structure == "autoregression":
        return LinearGaussianSSM.autoregression(dim, design["order"])
    if structure == "full":
        return LinearGaussianSSM(design["state_dim"], dim, emission_noise="diagonal")
    if dim > 1:
        raise ValueError(f"A local_trend is for one column of values, got {dim}.")
    return LinearGaussianSSM.local_trend(design["period"])


def description_in(stored: Any, name: object) -> dict[str, Any]:
    """What a checkpoint keeps under ``"series"``."""
    return section_of(stored, "series", FORMAT, name, "a time-series config")


def load_model(checkpoint: str | os.PathLike[str]) -> SeriesModel:
    """Return the fitted layer with its names, in evaluation mode.

    Args:
        checkpoint: Of a time-series config's run, or a folder, for the newest one in it. No code in
            it is run.
    """
    stored, path = read_checkpoint(checkpoint)
    with torch.random.fork_rng([]):
        fitted = SeriesModel(description_in(stored, path))
    fitted.model.load_state_dict(within(stored["state_dict"], "model"))
    fitted.model.eval()
    return fitted

"""The Lightning modules that fit time series."""

import itertools
from typing import Any, Literal

import torch

from torchseq._core.checks import check_choice, check_count
from torchseq.data.series import Series
from torchseq.recipes.described import Described, placeholder
from torchseq.recipes.series import report, search
from torchseq.recipes.series.corpus import SeriesData
from torchseq.recipes.series.models import DURATIONS, FORMAT, SeriesModel, description_in
from torchseq.training import EM

MOST_STATES = 1000
_TOLERANCE = 1e-9
_USUAL_STAY = 200

Emission = Literal["gaussian", "poisson"]
Covariance = Literal["full", "diagonal", "spherical", "tied"]


class _Fitting(Described, EM):
    """EM on a layer that suits the file's columns. At the end it prints what was found."""

    fitted: SeriesModel
    _key, _data_class = "series", SeriesData

    def __init__(self, design: dict[str, Any], pseudocount: float, tolerance: float) -> None:
        super().__init__(
            placeholder(), pseudocount=pseudocount, tolerance=tolerance, pictures=False
        )
        self._design = design

    def _describe(self, data: SeriesData) -> dict[str, Any]:
        series, path = data._series("train"), data._paths["train"]
        values = torch.cat([own.values for own in series])
        for name, empty in zip(data._values, values.isnan().all(0).tolist(), strict=True):
            if empty:
                raise ValueError(f"Column {name!r} of {path} has no values.")
        labels = sorted({label for own in series for label in own.labels or () if label})
        return {
            "format": FORMAT,
            "design": self._settle(series, labels),
            "values": data._values,
            "columns": data._columns,
            "reading": {key: own for key, own in data._reading.items() if key != "encoding"},
            "label_names": labels,
        }

    def _settle(self, series: list[Series], labels: list[str]) -> dict[str, Any]:
        """The design, with what it leaves to the data filled in."""
        raise NotImplementedError

    def _start(self, sequences: list[torch.Tensor]) -> None:
        raise NotImplementedError

    def _saved(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        saved = description_in(checkpoint, "The checkpoint")
        if (family := saved["design"]["family"]) != self._design["family"]:
            raise ValueError(f"The checkpoint's model is {family}, not {self._design['family']}.")
        return saved

    def _build(self, description: dict[str, Any]) -> Any:
        self.fitted = SeriesModel(description)
        return self.fitted.model

    def _data(self) -> SeriesData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def on_fit_start(self) -> None:
        if self.model.needs_data() and not self.fitted._description["label_names"]:
            sequences = [own["observations"] for own in self._data().split("train")]
            self._start([own.to(self.device) for own in search.excerpt(sequences)])

    def on_train_end(self) -> None:
        super().on_train_end()
        if self.trainer.is_global_zero:
            epochs = len(self.history.objective)
            end = "converged" if self.history.converged else "had not converged"
            summary = report.summary(self.fitted, self._data()._series("train"))
            print(f"\nEM {end} after {epochs} epochs.\n{summary}", flush=True)


class _Switching(_Fitting):
    def __init__(
        self, design: dict[str, Any], restarts: int, pseudocount: float | None, tolerance: float
    ) -> None:
        check_choice("emission", design["emission"], ("gaussian", "poisson"))
        super().__init__(design, pseudocount or 0.0, tolerance)
        self._chooses_pseudocount = pseudocount is None
        self._restarts = check_count("restarts", restarts)

    def _settle(self, series: list[Series], labels: list[str]) -> dict[str, Any]:
        size = self._design["num_states"]
        if labels and self._chooses_pseudocount:
            self.pseudocount = 1.0
        if size is None and not labels:
            raise ValueError("Pass --model.num_states, or --data.label with a column of states.")
        size = len(labels) if size is None else size
        if check_count("num_states", size, 1 + (self._design["family"] == "hsmm")) < len(labels):
            raise ValueError(f"num_states is {size}, but there are {len(labels)} different labels.")
        if size > MOST_STATES:
            raise ValueError(f"That makes {size:,} states, and the limit is {MOST_STATES:,}.")
        return self._design | {"num_states": size}

    def _start(self, sequences: list[torch.Tensor]) -> None:
        if self._restarts > 1:
            search.best_of_starts(self.model, sequences, self._restarts)


class HMMSeries(_Switching):
    """An HMM over the value columns of a ``SeriesData``.

    Args:
        num_states: By default there is one for each label.
        emission: ``"gaussian"``, or ``"poisson"`` for counts.
        covariance: As for ``emissions.Gaussian``.
        restarts: Without labels, EM goes on from the best of so many short runs.
        pseudocount: As for ``EM``. By default 1 with labels, and else 0, for maximum likelihood.
        tolerance: As for ``EM``.

    Attributes:
        fitted: The ``SeriesModel``, once training has begun or a checkpoint is loaded.
    """

    def __init__(
        self,
        num_states: int | None = None,
        emission: Emission = "gaussian",
        covariance: Covariance = "full",
        restarts: int = 5,
        pseudocount: float | None = None,
        tolerance: float = _TOLERANCE,
    ) -> None:
        design = {"num_states": num_states, "emission": emission, "covariance": covariance}
        super().__init__({"family": "hmm", **design}, restarts, pseudocount, tolerance)


class HSMMSeries(_Switching):
    """An HSMM over the value columns of a ``SeriesData``.

    Args:
        num_states: By default there is one for each label.
        emission: ``"gaussian"``, or ``"poisson"`` for counts.
        covariance: As for ``emissions.Gaussian``.
        duration: The law of a stay's length, from ``torchseq.durations``.
        min_duration: The fewest rows in a stay.
        max_duration: The most. By default 200, or twice the longest labelled stay if that is more.
        restarts: Without labels, EM goes on from the best of so many short runs.
        pseudocount: As for ``EM``. By default 1 with labels, and else 0, for maximum likelihood.
        tolerance: As for ``EM``.

    Attributes:
        fitted: The ``SeriesModel``, once training has begun or a checkpoint is loaded.
    """

    def __init__(
        self,
        num_states: int | None = None,
        emission: Emission = "gaussian",
        covariance: Covariance = "full",
        duration: Literal[
            "negative_binomial", "poisson", "geometric", "table"
        ] = "negative_binomial",
        min_duration: int = 1,
        max_duration: int | None = None,
        restarts: int = 5,
        pseudocount: float | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        check_choice("duration", duration, list(DURATIONS))
        design = {"num_states": num_states, "emission": emission, "covariance": covariance}
        stays = {"duration": duration, "min_duration": min_duration, "max_duration": max_duration}
        super().__init__({"family": "hsmm", **design, **stays}, restarts, pseudocount, tolerance)

    def _settle(self, series: list[Series], labels: list[str]) -> dict[str, Any]:
        design = super()._settle(series, labels)
        if design["max_duration"] is None:
            runs = (run for own in series for run in itertools.groupby(own.labels or ()))
            longest = max((len(list(rows)) for label, rows in runs if label), default=0)
            design["max_duration"] = max(_USUAL_STAY, 2 * longest, 2 * design["min_duration"])
        return design


class StateSpaceSeries(_Fitting):
    """A linear-Gaussian model of the value columns of a ``SeriesData``.

    Args:
        structure: ``"local_level"``, a random walk behind each column; ``"local_trend"``, a level
            and slope for one column; ``"autoregression"``; or ``"full"``, which learns all the
            matrices. L-BFGS starts the first two.
        period: The rows in a cycle of seasons, for a ``"local_trend"``.
        order: Of an ``"autoregression"``. By default 1.
        state_dim: Of a ``"full"`` model. By default 2.
        tolerance: As for ``EM``.

    Attributes:
        fitted: The ``SeriesModel``, once training has begun or a checkpoint is loaded.
    """

    def __init__(
        self,
        structure: Literal["local_level", "local_trend", "autoregression", "full"] = "local_level",
        period: int | None = None,
        order: int | None = None,
        state_dim: int | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        check_choice(
            "structure", structure, ("local_level", "local_trend", "autoregression", "full")
        )
        sizes = {"period": period, "order": order, "state_dim": state_dim}
        for (name, size), owner in zip(
            sizes.items(), ("local_trend", "autoregression", "full"), strict=True
        ):
            if size is not None and structure != owner:
                raise ValueError(f"{name} is for the structure {owner}, not {structure}.")
            if size is not None and check_count(name, size) > MOST_STATES:
                raise ValueError(f"{name} is {size:,}, and the limit is {MOST_STATES:,}.")
        sizes |= {"order": order or 1, "state_dim": state_dim or 2}
        super().__init__({"family": "state_space", "structure": structure, **sizes}, 0.0, tolerance)

    def _settle(self, series: list[Series], labels: list[str]) -> dict[str, Any]:
        if series[0].labels is not None:
            raise ValueError(
                "A linear-Gaussian model has no discrete states, so it takes no label."
            )
        values = torch.cat([own.values for own in series])
        if any(len(own[~own.isnan()].unique()) < 2 for own in values.T):
            raise ValueError("A column of values is constant, so it has no noise to model.")
        if max(len(own.values) for own in series) <= self._design["order"]:
            raise ValueError(f"A sequence of more than {self._design['order']} rows is needed.")
        return self._design

    def _start(self, sequences: list[torch.Tensor]) -> None:
        if self._design["structure"] in ("local_level", "local_trend"):
            search.climb(self.model, sequences)

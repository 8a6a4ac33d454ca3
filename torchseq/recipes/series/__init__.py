"""From a CSV file to a checkpoint that decodes and forecasts. See docs/time-series.md."""

from torchseq.recipes.series.corpus import SeriesData
from torchseq.recipes.series.models import SeriesModel, load_model
from torchseq.recipes.series.modules import HMMSeries, HSMMSeries, StateSpaceSeries

__all__ = ["HMMSeries", "HSMMSeries", "SeriesData", "SeriesModel", "StateSpaceSeries", "load_model"]

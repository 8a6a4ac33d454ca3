"""Read time series from CSV files. See docs/time-series.md."""

from torchseq.data.series.reading import GapWarning, Series, read_series

__all__ = ["GapWarning", "Series", "read_series"]

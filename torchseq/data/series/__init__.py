"""Read time series from CSV files. See docs/time-series.md."""

from torchseq.data.series.reading import Series, TableWarning, read_series

__all__ = ["Series", "TableWarning", "read_series"]

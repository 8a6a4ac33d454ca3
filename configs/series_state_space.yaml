# A linear-Gaussian model of the columns of a CSV file. See docs/time-series.md.
# Pass --data.train and --data.values.
seed_everything: 0
model:
  class_path: torchseq.recipes.series.StateSpaceSeries
  init_args:
    structure: local_level  # or local_trend, autoregression or full
data:
  class_path: torchseq.recipes.series.SeriesData
trainer:
  max_epochs: 500
  devices: 1
  enable_model_summary: false
  log_every_n_steps: 1
  default_root_dir: runs/series_state_space

# An HMM over the columns of a CSV file. See docs/time-series.md.
# Pass --data.train and --data.values, and --model.num_states or --data.label.
seed_everything: 0
model:
  class_path: torchseq.recipes.series.HMMSeries
  init_args:
    emission: gaussian  # or poisson
data:
  class_path: torchseq.recipes.series.SeriesData
trainer:
  max_epochs: 500
  devices: 1
  enable_model_summary: false
  log_every_n_steps: 1
  default_root_dir: runs/series_hmm

# Exercises in motion capture: an HSMM beside an HMM, with one recording held out at a time.
# Pass --data.root with a copy of https://github.com/michaelchughes/mocap6dataset.
seed_everything: 0
model:
  class_path: torchseq.recipes.mocap.MotionSegmenter
  init_args:
    min_duration: 10
    max_duration: 400
    dispersion: 0.25
data:
  class_path: torchseq.recipes.mocap.MotionCapture
  init_args:
    root: mocap6dataset
trainer:
  max_epochs: 10
  devices: 1
  log_every_n_steps: 1
  limit_val_batches: 0
  default_root_dir: runs/mocap

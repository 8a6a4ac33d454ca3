# The demo's hybrid convolutional HMM. It needs no download.
seed_everything: 0
model:
  class_path: torchseq.training.SGD
  init_args:
    model:
      class_path: torchseq.recipes.digit_strings.hybrid_hmm
    objective: joint
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.01}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: 12}
data:
  class_path: torchseq.recipes.digit_strings.DigitStrings
trainer:
  max_epochs: 12
  devices: 1
  log_every_n_steps: 10
  default_root_dir: runs/digit_strings_hybrid
  callbacks:
    - class_path: torchseq.recipes.digit_strings.DigitErrorRate

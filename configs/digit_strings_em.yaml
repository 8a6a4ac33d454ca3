# The demo's Gaussian HMM. It needs no download.
seed_everything: 0
model:
  class_path: torchseq.training.EM
  init_args:
    model:
      class_path: torchseq.recipes.digit_strings.gaussian_hmm
    pseudocount: 1.0
data:
  class_path: torchseq.recipes.digit_strings.DigitStrings
trainer:
  max_epochs: 8
  devices: 1
  log_every_n_steps: 10
  default_root_dir: runs/digit_strings_em
  callbacks:
    - class_path: torchseq.recipes.digit_strings.DigitErrorRate

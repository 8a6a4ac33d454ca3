# Spoken digits from audio: ten mixture HMMs by EM, then a hybrid on their alignments.
# Pass --data.root with a copy of https://github.com/Jakobovski/free-spoken-digit-dataset.
seed_everything: 0
model:
  class_path: torchseq.recipes.spoken_digits.SpokenDigitRecognizer
  init_args:
    states: 6
    components: 8
    em_epochs: 10
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.003, weight_decay: 0.05}
    scheduler:
      class_path: torch.optim.lr_scheduler.CosineAnnealingLR
      init_args: {T_max: 15}
data:
  class_path: torchseq.recipes.spoken_digits.SpokenDigits
  init_args:
    root: free-spoken-digit-dataset
trainer:
  max_epochs: 15
  devices: 1
  default_root_dir: runs/spoken_digits

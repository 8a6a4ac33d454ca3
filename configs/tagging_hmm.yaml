# A supervised HMM, from CoNLL-U or column files. See docs/tagging.md.
# Pass --data.train, --data.validation and --data.test.
seed_everything: 0
model:
  class_path: torchseq.recipes.tagging.HMMTagger
  init_args:
    pseudocount: 0.01
data:
  class_path: torchseq.recipes.tagging.TaggingData
  init_args:
    batch_size: 256
trainer:
  max_epochs: 1  # One pass counts everything. Where tags are missing, give it more.
  devices: 1
  log_every_n_steps: 1
  default_root_dir: runs/tagging_hmm

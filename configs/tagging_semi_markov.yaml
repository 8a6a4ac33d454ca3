# A semi-Markov CRF, which scores whole spans, from CoNLL-U or column files. See docs/tagging.md.
# Pass --data.train, --data.validation and --data.test.
seed_everything: 0
model:
  class_path: torchseq.recipes.tagging.NeuralTagger
  init_args:
    head: semi_markov
data:
  class_path: torchseq.recipes.tagging.TaggingData
  init_args:
    batch_size: 32
trainer:
  max_epochs: 10
  devices: 1
  default_root_dir: runs/tagging_semi_markov

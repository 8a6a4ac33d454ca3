# Mixture HMMs of phones, from audio and transcripts alone. See docs/speech.md.
# The paths are those in a copy of https://github.com/cmusphinx/an4.
seed_everything: 0
model:
  class_path: torchseq.recipes.speech.MixtureRecognizer
  init_args:
    lexicon: an4/etc/an4.dic
    components: 16
    split_every: 5
data:
  class_path: torchseq.recipes.speech.SpeechData
  init_args:
    train: an4/etc/an4_train.fileids
    test: an4/etc/an4_test.fileids
    held_out: 0.15
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 5
  devices: 1
  default_root_dir: runs/speech_mixture

# A hybrid: cross-entropy on the alignments of speech_mixture.yaml's run, then lattice-free MMI.
# See docs/speech.md. The paths are those in a copy of https://github.com/cmusphinx/an4.
seed_everything: 0
model:
  class_path: torchseq.recipes.speech.HybridRecognizer
  init_args:
    lexicon: an4/etc/an4.dic
    aligner: runs/speech_mixture
    aligned_epochs: 2
    objective: mmi
data:
  class_path: torchseq.recipes.speech.SpeechData
  init_args:
    train: an4/etc/an4_train.fileids
    test: an4/etc/an4_test.fileids
    held_out: 0.15
    batch_size: 8
trainer:
  max_epochs: 100
  check_val_every_n_epoch: 10
  gradient_clip_val: 1.0
  devices: 1
  default_root_dir: runs/speech_hybrid

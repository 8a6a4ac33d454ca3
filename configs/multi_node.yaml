# The demo's Gaussian HMM on two machines, with two processes on each. It needs no download.
# Run this on both, with NODE_RANK=0 on the first and NODE_RANK=1 on the second:
#   MASTER_ADDR=<the first machine> MASTER_PORT=29500 NODE_RANK=0 \
#     torchseq fit --config configs/multi_node.yaml
# To resume or test, both must see default_root_dir. See docs/distributed.md.
seed_everything: 0
model:
  class_path: torchseq.training.EM
  init_args:
    model:
      class_path: torchseq.recipes.digit_strings.gaussian_hmm
    pseudocount: 1.0
data:
  class_path: torchseq.recipes.digit_strings.DigitStrings
  init_args:
    batch_size: 32  # in each process
    bucket: true
trainer:
  strategy: ddp
  num_nodes: 2
  devices: 2  # on each machine: GPUs if it has any, or else CPU processes
  max_epochs: 8
  log_every_n_steps: 10
  default_root_dir: runs/multi_node
  callbacks:
    - class_path: torchseq.recipes.digit_strings.DigitErrorRate

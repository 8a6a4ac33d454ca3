"""Inference on long sequences, which keeps checkpoints and scores each chunk again."""

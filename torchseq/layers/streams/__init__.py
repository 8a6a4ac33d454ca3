"""Inference on rows that arrive chunk by chunk."""

"""Inference where a Markov chain of modes switches among linear-Gaussian models."""

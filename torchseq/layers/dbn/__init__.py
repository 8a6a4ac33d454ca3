"""Dynamic Bayesian networks: their nodes, the layer, and the layers that are built on it."""

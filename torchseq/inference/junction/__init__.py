"""Exact inference in any graph of factors, by passing messages between its cliques."""

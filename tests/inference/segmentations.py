"""A semi-Markov model by its definition: list every segmentation, and add up its scores."""

import itertools
import math

import torch


def cuts(length):
    """Every way to cut ``length`` frames, each as a list of (first frame, size)."""
    for flags in itertools.product([False, True], repeat=length - 1):
        edges = [0, *(frame + 1 for frame, flag in enumerate(flags) if flag), length]
        yield [(first, stop - first) for first, stop in itertools.pairwise(edges)]


def log_sum(scores):
    """Along dimension 0, with a gradient of 0 where every score is -inf."""
    empty = (scores == -math.inf).all(0)
    return scores.masked_fill(empty, 0.0).logsumexp(0).masked_fill(empty, -math.inf)


def cut_scores(scores, row, paths, cut, censored, ended=True):
    """``[N]``: the score of each of ``paths``, ``[N, length]``, when it is cut in this way."""

    def own(name, rank, step=0):
        part = scores[name]
        part = part if part.dim() == rank else part[row if len(part) > 1 else 0]
        return part if part.dim() == rank else part[step]

    total, emission = own("log_initial", 1)[paths[:, 0]], scores["log_emission"][row]
    for first, size in cut:
        states, duration = paths[:, first], own("log_duration", 2, first).T
        if size > len(duration):
            return total.masked_fill(torch.tensor(True), -math.inf)
        open_ended = censored and first + size == paths.shape[1]
        stay = log_sum(duration[size - 1 :]) if open_ended else duration[size - 1]
        seen = emission[first, size - 1] if emission.dim() == 3 else emission[first : first + size]
        total = total + (stay + seen.reshape(-1, len(stay)).sum(0))[states]
        if first:
            total = total + own("log_transition", 2, first - 1)[paths[:, first - 1], states]
        total = total.masked_fill((states != paths[:, first : first + size].T).any(0), -math.inf)
    return total + own("log_final", 1)[paths[:, -1]] if ended and "log_final" in scores else total

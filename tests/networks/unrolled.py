"""Random networks, and their answers from the static network of all frames at once."""

import math
import random

import torch
from torch.testing import assert_close

from torchseq import DBN, nodes
from torchseq.inference import Factor, GaussianFactor, JunctionTree

LENGTHS = [4, 0, 2, 1]


def random_probs(*shape, zeros=0.0):
    weights = torch.rand(shape) + 0.05
    weights = weights * ((torch.rand(shape) > zeros) | (weights == weights.amax(-1, keepdim=True)))
    return weights / weights.sum(-1, keepdim=True)


def random_cov(*shape):
    root = torch.randn(*shape, shape[-1]) / 2
    return root @ root.mT + 0.3 * torch.eye(shape[-1])


def random_network(seed, gaussian=False, zeros=0.15, **options):
    """Two to four nodes with random arcs. Every third has a static root."""
    draw = random.Random(seed)
    sizes = {
        name: draw.randint(2 - gaussian, 3 - gaussian) for name in "abcd"[: draw.randint(2, 4)]
    }
    first, later = {"root": nodes.Static(2, [0.3, 0.7])} if seed % 3 == 2 else {}, {}

    def node(name, before, is_later):
        parents = [own for own in before if draw.random() < 0.5]
        parents += [f"{own}[t-1]" for own in sizes if is_later and draw.random() < 0.45]
        modes = [2] * ("root" in first and draw.random() < 0.7)
        widths, parents = [sizes[own[0]] for own in parents], ["root"] * len(modes) + parents
        if not gaussian:
            probs = random_probs(*modes, *widths, sizes[name], zeros=zeros)
            return nodes.Table(sizes[name], parents, probs)
        shape = (*modes, sizes[name])
        matrix = 0.6 * torch.randn(*shape, sum(widths)) if widths else None
        values = {"matrix": matrix, "offset": torch.randn(shape), "cov": random_cov(*shape)}
        if draw.random() < 0.3:
            values |= {"cov": torch.rand(sizes[name]) + 0.3, "noise": "diagonal"}
        return nodes.LinearGaussian(sizes[name], parents, **values)

    orders = [draw.sample(list(sizes), len(sizes)) for _ in "ab"]
    tied = orders[0][-1:] * draw.randint(0, 1)
    for place, name in enumerate(orders[0]):
        first[name] = node(name, orders[0][:place], False)
    orders[1] = [name for name in orders[1] if name not in tied]
    for place, name in enumerate(orders[1]):
        later[name] = node(name, orders[1][:place], True)
    return DBN(first, later, observed=draw.sample(list(first), 2), **options)


def random_data(model, seed, lengths=LENGTHS):
    """One observed node has gaps, and so may the other. Padding holds nonsense."""
    x = model.sample(len(lengths), max(lengths)).observations
    for place, own in enumerate(model.unpack(x).values()):
        if place or seed % 2:
            own[torch.rand_like(own) < 0.35] = math.nan
    for row, length in enumerate(lengths):
        x[row, length:] = -100 if row % 2 else math.nan
    return x


def variable(model, name, time):
    node = name.removesuffix("[t-1]")
    return node if isinstance(model.first[node], nodes.Static) else f"{node}{time - (node != name)}"


def unroll(model, values, length, mode=None):
    """The tree of one row's first frames. In a Gaussian one, ``mode`` is a static root's state."""
    factors, evidence = [], {}
    for time in range(length):
        for name in model.first:
            node = model.later[name] if time and name in model.later else model.first[name]
            names = [variable(model, own, time) for own in (*node.parents, name)]
            if isinstance(node, nodes.LinearGaussian):
                factors.append(gaussian_factor(model, node, names, mode))
            elif mode is None and not (time and isinstance(node, nodes.Static)):
                factors.append(Factor(names, node.table()))
            elif mode is not None:
                continue
            if name in values:
                evidence[names[-1], time] = values[name][time]
    tree = JunctionTree(factors)
    for (name, _), value in evidence.items():
        tree = tree.observe({name: value})
    return tree


def gaussian_factor(model, node, names, mode):
    matrix, offset, cov = (
        own[mode] if own.dim() > rank else own
        for own, rank in ((node.matrix, 2), (node.offset, 1), (node.cov, 2))
    )
    parents = [own for own in names[:-1] if own != "root"]
    blocks = matrix.split([model.first[own[0]].size for own in parents], 1) if parents else ()
    return GaussianFactor.conditional(
        names[-1], cov, dict(zip(parents, blocks, strict=True)), offset
    )


def row_of(model, x, row):
    return {name: own[row] for name, own in model.unpack(x).items()}


def assert_near(found, expected, tolerance):
    assert_close(found, expected, atol=tolerance, rtol=0)

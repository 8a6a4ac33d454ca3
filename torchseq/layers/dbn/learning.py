"""A network's E-step: each node's statistics, under whichever method ran its process."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchseq._core.composite import as_leaf, weighted_sum
from torchseq._core.padding import fill_rows
from torchseq._core.parts import Statistics, add_statistics, under
from torchseq.inference import DBNPosterior, Exact
from torchseq.inference.approximate.posterior import is_random
from torchseq.inference.dynamic.laws import Sum
from torchseq.inference.dynamic.mean_field import Chains
from torchseq.inference.dynamic.network import Family
from torchseq.inference.dynamic.process import Cases, Process
from torchseq.inference.dynamic.solution import Solution
from torchseq.inference.junction.tables import Factor
from torchseq.layers.base import Expectation
from torchseq.layers.dbn.nodes import Emission, at_least_a_frame, by_mode

_PATHS = 8
"""How many of a particle filter's paths are counted. Their ancestors soon coincide anyway."""


def expect(layer: Any, x: Any, lengths: Any, labels: Any, viterbi: bool) -> Expectation:
    """See ``DBN.e_step``."""
    learned = set(layer.gradient_parameters() if torch.is_grad_enabled() else ())
    with torch.inference_mode(False), torch.set_grad_enabled(bool(learned)):
        x, lengths, labels = tree_map_only(Tensor, _outside_inference, (x, lengths, labels))
        posterior = layer.posterior(x, lengths, labels=labels)
        along = viterbi or is_random(layer.method)
        solution, score, counts = (_along_paths if along else _everywhere)(posterior, viterbi)
        given, statistics, tables = layer._by_node(x, lengths)[0], Statistics(), {}
        paths = owners(layer)
        for family, (process, own, moments) in counts.items():
            node = layer._node(family)
            if not learned.isdisjoint(node.parameters()):
                tables[family] = process.table(family).log_table
            with torch.no_grad():
                if isinstance(node, Emission):
                    modes = family.law.mode(process.cases(family).parents)
                    weights = by_mode(modes, own, math.prod(family.law.sizes))
                    weights = (
                        weights.unflatten(0, (len(score), -1)).sum(1) if len(score) else weights
                    )
                    sums = node._emitted(
                        at_least_a_frame(given[family.name]), weights, posterior.lengths
                    )
                else:
                    sums = node._sums(family.law, _cases(process, family), own, moments)
            statistics = add_statistics(statistics, under(paths[node], sums))
        slopes: Any = {family: own for family, (_, own, _) in counts.items()}
        score = score.detach().to(solution.network.dtype)
        return Expectation(statistics, score, score.new_zeros(()) + weighted_sum(tables, slopes))  # type: ignore[arg-type]


@torch.no_grad()
def under_sgd(layer: Any, x: Any, posterior: DBNPosterior) -> Statistics:
    """See ``DBN.sgd_statistics``."""
    statistics: Statistics = {}
    for family in posterior._network.families:
        node = layer._node(family)
        if isinstance(node, Emission) and getattr(node.emission, "m_step_under_sgd", False):
            solution, given = posterior._solution(), layer._by_node(x, posterior.lengths)[0]
            applies = solution.known.applies(family)[:: solution.copies] & ~posterior._void()
            weights = fill_rows(solution.joint(family.parents).flatten(2), ~applies, 0.0)
            x_own = at_least_a_frame(given[family.name])
            sums = node._emitted(x_own, weights, posterior.lengths, under_sgd=True)
            statistics = add_statistics(statistics, under(owners(layer)[node], sums))
    return statistics


Counts = dict[Family, tuple[Process, Tensor, Any]]
"""Each family's process, the expected counts of its cases, and any moments that go with them."""


def _everywhere(posterior: DBNPosterior, _: bool) -> tuple[Solution, Tensor, Counts]:
    """The counts of a table are the gradient of the log-likelihood by its entries."""
    solution, leaves = posterior._solution(), {}
    discrete = [own for own in solution.solvers if own.process.kind == "discrete"]
    for solver in discrete:
        for family in solver.process.families:
            if not (isinstance(solver, Chains) and isinstance(family.law, Sum)):
                with torch.no_grad():
                    factor = solver.process.factor(family)
                leaves[family] = as_leaf(factor.log_table)
                solver.process.factors[family] = Factor._of(factor.variables, leaves[family])
    with torch.enable_grad():
        surrogates = [own.surrogate() for own in discrete]
    with torch.no_grad():
        score = posterior._total()
        weights = fill_rows(solution.weights(), score.isneginf(), 0.0).flatten()
    found: Any = ()
    if leaves:
        seeds = [weights] * len(surrogates)
        found = torch.autograd.grad(surrogates, [*leaves.values()], seeds, materialize_grads=True)
    slopes, counts = dict(zip(leaves, found, strict=True)), dict(_plainly(solution.known, weights))
    with torch.no_grad():
        for solver in solution.solvers:
            process = solver.process
            for family, (_, plain, _) in _plainly(process, weights):
                if family in slopes:
                    own = slopes[family]
                    own = fill_rows(own, plain == 0, 0.0) if process.varies(family) else own
                    counts[family] = process, own, None
                elif isinstance(solver, Chains):
                    counts[family] = process, plain, [solver.probs[p] for p in family.parents]
                else:
                    vectors = [p for p in family.parents if process.network.is_continuous(p)]
                    vectors += [family.name] * process.is_latent(family.name)
                    counts[family] = process, plain, solution.copies_joint(tuple(vectors))
    return solution, score, counts


def _along_paths(posterior: DBNPosterior, best: bool) -> tuple[Solution, Tensor, Counts]:
    """The best path, or some draws, become rows in which everything is known."""
    with torch.no_grad():
        solution, total = posterior._solution(), posterior._total()
        if best:
            values, score = solution.best()
            score = score.masked_fill(total.isneginf(), -math.inf)
        else:
            drawn, score = solution.draw(_PATHS), total
            values = {name: own.transpose(0, 1).flatten(0, 1) for name, own in drawn.items()}
    count = 1 if best else _PATHS
    network = dataclasses.replace(solution.network, static=())
    whole = Solution(network, posterior._evidence.repeated(count).knowing(values), (), Exact())
    weights = (score > -math.inf).repeat_interleave(count).to(score) / count
    return whole, score, dict(_plainly(whole.known, weights))


def _plainly(process: Process, weights: Tensor) -> Iterator[tuple[Family, Any]]:
    """Each frame at which a family applies counts as much as its row."""
    for family in process.families:
        yield family, (process, process.applies(family) * weights[:, None], None)


def _cases(process: Process, family: Family) -> Cases:
    """As ``Process.cases``, but with nothing listed where moments stand for what is latent."""
    if process.kind == "discrete" and (family in process.factors or not process.scope(family)):
        return process.cases(family)
    found = [None if process.is_latent(v) else process.evidence.of(v) for v in family.members]
    parents = [process.like if own is None else own[0] for own in found[:-1]]
    return Cases(parents, *(found[-1] or (None, None)))


def owners(layer: Any) -> dict[Any, str]:
    """For each node, the path of the one that takes its statistics: the first with its emission."""
    firsts: dict[Any, str] = {}
    return {
        node: firsts.setdefault(getattr(node, "emission", node), f"{where}.{name}")
        for where, nodes in (("first", layer.first), ("later", layer.later))
        for name, node in nodes.items()
    }


def _outside_inference(tensor: Tensor) -> Tensor:
    """Autograd cannot save a tensor that was made in inference mode."""
    return tensor.clone() if tensor.is_inference() else tensor

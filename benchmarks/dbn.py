"""Smoothing in coupled and factorial HMMs, beside pgmpy and beside their flattened forms.

python benchmarks/dbn.py
"""

import functools
import itertools
import logging
import warnings

import numpy as np
import torch
from timing import DEVICE, describe_machine, milliseconds, parser_for, race, show

from torchseq import HMM, CoupledHMM, FactorialHMM, emissions
from torchseq.inference import BoyenKoller, Exact, MeanField, Particle

BATCH, FRAMES, PEER_ROWS = 32, 100, 2


def random_probs(*shape):
    return torch.randn(shape).softmax(-1)


def coupled_model(chains, states, symbols=4):
    sensors = [
        emissions.Categorical(states, symbols, probs=random_probs(states, symbols))
        for _ in range(chains)
    ]
    ranks = [2 + (place > 0) + (place < chains - 1) for place in range(chains)]
    tables = [random_probs(*[states] * rank) for rank in ranks]
    initial = random_probs(chains, states)
    return CoupledHMM(chains, states, sensors, initial=initial, transition=tables)


def pgmpy_tables(model, frames, name):
    """Those of the first ``frames`` slices, where ``name(node, time)`` is pgmpy's for a node."""
    from pgmpy.factors.discrete import TabularCPD

    for time, node in itertools.product(range(frames), model.first):
        own = model.later[node] if time and node in model.later else model.first[node]
        probs = getattr(own, "emission", own).probs.double()
        parents = [name(p.removesuffix("[t-1]"), time - p.endswith("]")) for p in own.parents]
        values = probs.reshape(-1, probs.shape[-1]).T.numpy()
        yield TabularCPD(name(node, time), len(values), values, parents, probs.shape[:-1])


def pgmpy_smoothers(model):
    """Its own interface algorithm, and its junction tree over the unrolled network."""
    from pgmpy.inference import BeliefPropagation, DBNInference
    from pgmpy.models import DynamicBayesianNetwork, JunctionTree

    def filled(network, tables):
        network.add_edges_from((p, own.variable) for own in tables for p in own.variables[1:])
        network.add_cpds(*tables)
        return network

    def seen(row):
        cells = itertools.product(range(FRAMES), enumerate(model.observed))
        return {(node, time): int(row[time, place]) for time, (place, node) in cells}

    hidden = [(node, time) for time in range(FRAMES) for node in model.later]
    shape = FRAMES, model.num_chains, -1
    engine = DBNInference(
        filled(DynamicBayesianNetwork(), list(pgmpy_tables(model, 2, lambda *own: own)))
    )
    tables = list(pgmpy_tables(model, FRAMES, lambda *own: own))

    def by_interface(row):
        found = engine.backward_inference(hidden, seen(row))
        return np.reshape([found[own].values for own in hidden], shape)

    def by_tree(row):
        """The tree is given to it: a clique for each pair of slices, with the evidence absorbed."""
        evidence, tree, cliques = seen(row), JunctionTree(), {}
        for table in tables:
            known = [(own, evidence[own]) for own in table.variables if own in evidence]
            factor, time = table.to_factor().reduce(known, inplace=False), max(table.variable[1], 1)
            cliques[time] = cliques[time] * factor if time in cliques else factor
        names = [tuple(own.variables) for own in cliques.values()]
        tree.add_nodes_from([names[0], names[-1]])  # From these roots it needs only two sweeps.
        tree.add_edges_from(itertools.pairwise(names))
        # It would take tiny beliefs for calibrated ones, so each step keeps their size.
        steps = (own * (2**model.num_chains / own.values.sum()) for own in cliques.values())
        tree.add_factors(*steps)
        passing = BeliefPropagation(tree)
        passing.calibrate()
        beliefs, found = passing.get_clique_beliefs(), []
        for own in hidden:
            belief = beliefs[names[max(own[1], 1) - 1]]
            values = belief.marginalize([v for v in belief.variables if v != own], False).values
            found.append(values / values.sum())
        return np.reshape(found, shape)

    return {"pgmpy, DBNInference": by_interface, "pgmpy, given the unrolled tree": by_tree}


def against_pgmpy():
    model = coupled_model(4, 2)
    x = model.sample(BATCH, FRAMES).observations
    exact, rows = model.smooth(x).probs, []
    contenders, errors = {}, {}
    for name, smoother in pgmpy_smoothers(model).items():
        contenders[name] = lambda smoother=smoother: [smoother(row) for row in x[:PEER_ROWS]]
        errors[name] = np.abs(smoother(x[0]) - exact[0].numpy()).mean()
    model, there = model.to(DEVICE), x.to(DEVICE)
    methods = [Exact(), Exact(flatten=False), BoyenKoller(), BoyenKoller(passes=3), Particle(1000)]
    for method in methods:
        name = label_of(method)
        contenders[name] = functools.partial(model.smooth, there, method=method)
        errors[name] = (contenders[name]().probs[0].cpu() - exact[0]).abs().mean()
    times = race(contenders, rounds=3)
    times = {k: v * (BATCH / PEER_ROWS if "pgmpy" in k else 1) for k, v in times.items()}
    peer = min(own for name, own in times.items() if "pgmpy" in name)
    for name, own in times.items():
        rows.append([name, milliseconds(own), f"{peer / own:.3g}", f"{errors[name]:.1g}"])
    title = f"Four coupled binary chains, B = {BATCH}, T = {FRAMES}; pgmpy from {PEER_ROWS} rows"
    show(title, ["Smoother", "ms", "Times pgmpy's best", "Mean error"], rows)


def label_of(method):
    given = (f"{k}={v}" for k, v in vars(method).items() if v != getattr(type(method), k, None))
    return f"{type(method).__name__}({', '.join(given)})"


def against_flattening(chains=12, dim=16):
    steps = 0.8 * torch.eye(2) + 0.2 * random_probs(chains, 2, 2)
    values = {"means": torch.randn(chains, 2, dim), "cov": 1.0, "noise": "diagonal"}
    model = FactorialHMM(
        chains, 2, dim, **values, initial=random_probs(chains, 2), transition=steps
    )
    digits = torch.cartesian_prod(*[torch.arange(2)] * chains)
    means = model.emission.means[torch.arange(chains), digits].sum(1)
    flat = HMM(
        len(digits),
        emissions.Gaussian(len(digits), dim, "spherical", means, torch.ones(len(digits))),
        initial=functools.reduce(torch.kron, model.initial_probs),
        transition=functools.reduce(torch.kron, model.transition_matrices),
    ).to(DEVICE)
    x, model = model.sample(BATCH, FRAMES).observations.to(DEVICE), model.to(DEVICE)
    hot, rows = torch.eye(2)[digits].flatten(1).to(DEVICE), []
    contenders = {
        f"HMM with {len(digits):,} states": lambda: (flat.smooth(x).probs @ hot).view(
            *x.shape[:2], -1, 2
        )
    }
    for method in (Exact(flatten=True), Exact(), MeanField(), MeanField(20, 30.0)):
        contenders[label_of(method)] = lambda method=method: model.smooth(x, method=method).probs
    answers = {name: own() for name, own in contenders.items()}
    times, exact = race(contenders, rounds=3), next(iter(answers.values()))
    flattened = min(list(times.values())[:2])
    for name, own in times.items():
        error = (answers[name] - exact).abs().mean()
        rows.append([name, milliseconds(own), f"{flattened / own:.3g}", f"{error:.1g}"])
    title = f"{chains} factorial binary chains, B = {BATCH}, T = {FRAMES}"
    show(title, ["Smoother", "ms", "Times the faster flattened form", "Mean error"], rows)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    warnings.simplefilter("ignore", FutureWarning)
    logging.getLogger("pgmpy").setLevel(logging.ERROR)
    describe_machine()
    for compare in (against_pgmpy, against_flattening):
        torch.manual_seed(0)
        with torch.no_grad():
            compare()

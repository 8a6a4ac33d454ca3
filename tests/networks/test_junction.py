"""Junction trees against the full joint table, a dense Gaussian and pgmpy."""

import itertools
import math
import random

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchseq.inference import Factor, GaussianFactor, JunctionTree

pytestmark = pytest.mark.usefixtures("float64")


def random_factors(seed, zeros=0.15):
    """Often with loops, parts that are not connected, and factors of no variable."""
    draw = random.Random(seed)
    sizes = {f"v{index}": draw.randint(1, 3) for index in range(draw.randint(1, 7))}
    scopes = [draw.sample(list(sizes), draw.randint(0, min(3, len(sizes)))) for _ in range(6)]
    scopes += [[name] for name in sizes if not any(name in scope for scope in scopes)]
    factors = []
    for scope in scopes:
        table = torch.randn((*draw.choice([(), (3,), (2, 1), (2, 3)]), *map(sizes.get, scope)))
        table = table.masked_fill(torch.rand_like(table) < zeros * bool(scope), -math.inf)
        factors.append(Factor(scope, table.requires_grad_()))
    return factors, sizes


def full_table(factors, sizes):
    """Every configuration, ``[N, variables]``, and its log score, ``[*batch, N]``."""
    states = torch.tensor(list(itertools.product(*map(range, sizes.values()))))
    columns = dict(zip(sizes, states.T, strict=True))
    terms = (
        own.log_table[(..., *map(columns.get, own.variables))]
        if own.variables
        else own.log_table[..., None]
        for own in factors
    )
    return states, sum(terms, torch.zeros(len(states)))


def summed(scores, sizes, names):
    probs = scores.softmax(-1).nan_to_num().unflatten(-1, list(sizes.values()))
    return torch.einsum(probs, [..., *range(len(sizes))], [..., *map(list(sizes).index, names)])


@pytest.mark.parametrize("seed", range(25))
def test_random_graphs_match_the_full_table(seed):
    factors, sizes = random_factors(seed)
    tree, (states, scores) = JunctionTree(factors), full_table(factors, sizes)
    if seed % 2:
        seen = torch.tensor([0, math.nan, sizes["v0"] - 1])
        tree = tree.observe({"v0": seen})
        scores = scores.where((states[:, 0] == seen[:, None]) | seen.isnan()[:, None], -math.inf)
    assert_close(tree.log_partition(), scores.logsumexp(-1))
    for count in range(1, min(4, len(sizes)) + 1):
        names = random.Random(count).sample(list(sizes), count)
        assert_close(tree.marginal(*names), summed(scores, sizes, names))

    values, score = tree.most_probable()
    best, places = scores.max(-1)
    assert_close(score, best)
    expected = states[places].masked_fill(best.isneginf()[..., None], -1)
    assert_close(torch.stack([values[name] for name in sizes], -1), expected)

    slopes = torch.autograd.grad(tree.log_partition().sum(), [own.log_table for own in factors])
    for own, slope in zip(factors, slopes, strict=True):
        assert_close(slope, summed(scores, sizes, own.variables).sum_to_size(slope.shape))


@pytest.mark.parametrize("seed", range(6))
def test_samples_have_the_joint_frequencies(seed):
    factors, sizes = random_factors(seed, zeros=0.1)
    tree, (states, scores) = JunctionTree(factors), full_table(factors, sizes)
    drawn = tree.sample(4000, generator=torch.Generator().manual_seed(1))
    assert_close(drawn, tree.sample(4000, generator=torch.Generator().manual_seed(1)))
    drawn = torch.stack([drawn[name] for name in sizes], -1)
    shares = (drawn[..., None, :] == states).all(-1).double().mean(0)
    probs = scores.detach().softmax(-1).nan_to_num()
    assert ((shares - probs).abs() <= 5 * (probs / 4000).sqrt() + 1e-3 * (probs > 0)).all()
    assert (drawn[:, scores.isneginf().all(-1)] == -1).all()


def test_second_derivatives_of_a_marginal_across_cliques():
    def ends(*tables):
        pairs = zip(itertools.pairwise("abcd"), tables, strict=True)
        return JunctionTree([Factor(*pair) for pair in pairs]).marginal("d", "a")

    tables = [torch.randn(2, 2, requires_grad=True) for _ in range(3)]
    assert torch.autograd.gradcheck(ends, tables)
    assert torch.autograd.gradgradcheck(ends, tables)


def test_a_state_that_underflows_and_then_matters():
    tables = {"a": [0.0, -300], "b": [-900.0, 0]}
    factors = [Factor([name], torch.tensor(own).float()) for name, own in tables.items()]
    tree = JunctionTree([*factors, Factor(["a", "b"], torch.eye(2).float().log())])
    assert_close(tree.log_partition(), torch.tensor(-300.0).float())
    assert tree.marginal("a").tolist() == [0, 1]


def test_a_long_chain_and_a_grid_have_small_cliques():
    step = torch.tensor([[0.9, 0.1], [0.3, 0.7]])
    chain = JunctionTree([Factor([f"x{t}", f"x{t + 1}"], step.log()) for t in range(1200)])
    assert max(map(len, chain.cliques)) == 2
    assert_close(
        chain.marginal("x1190", "x1200"), step.matrix_power(10) * torch.tensor([[0.75], [0.25]])
    )
    assert max(map(len, JunctionTree(grid(4)).cliques)) == 5


def grid(side):
    cells = itertools.product(range(side), range(side - 1))
    pairs = ([[f"{i}/{j}", f"{i}/{j + 1}"], [f"{j}/{i}", f"{j + 1}/{i}"]] for i, j in cells)
    return [Factor(pair, torch.zeros(2, 2)) for pair in itertools.chain(*pairs)]


def test_what_is_too_large_is_refused():
    with pytest.raises(
        ValueError, match=r"clique of \d+/\d+, .* memory_limit is 2 GiB.*BoyenKoller"
    ):
        JunctionTree(grid(26))
    tree = JunctionTree(grid(3), memory_limit=1000)
    with pytest.raises(ValueError, match="in 100 copies"):
        tree.observe({"0/0": torch.zeros(100)})
    with pytest.raises(ValueError, match="joint table of 0/0"):
        tree.marginal(*tree.sizes)


def test_a_table_that_changes_in_place_is_read_again():
    table = torch.zeros(2, requires_grad=True)
    tree = JunctionTree([Factor(["a"], table), Factor(["a", "b"], torch.zeros(2, 2))])
    with torch.inference_mode():
        tree.marginal("b")
    for _ in range(2):
        tree.log_partition().backward()
    with torch.no_grad():
        tree.marginal("b")
        table -= table.grad
        assert tree.log_partition() == pytest.approx(math.log(4) - 1)


def test_bayesian_networks_match_pgmpy():
    models, inference = map(pytest.importorskip, ("pgmpy.models", "pgmpy.inference"))
    for seed in range(3):
        network = models.DiscreteBayesianNetwork.get_random(8, edge_prob=0.4, n_states=3, seed=seed)
        names, peer = sorted(network.nodes), inference.VariableElimination(network)
        factors = [Factor(cpd.variables, torch.tensor(cpd.values).log()) for cpd in network.cpds]
        evidence = {names[2]: 1, names[7]: 0}
        tree, asked = JunctionTree(factors).observe(evidence), {"show_progress": False}
        for pair in itertools.combinations([names[0], names[3], names[6]], 2):
            found = peer.query(pair, evidence, **asked)
            assert_close(tree.marginal(*found.variables), torch.tensor(found.values))
        chance = peer.query(list(evidence), **asked).get_value(**evidence)
        assert tree.log_partition().exp() == pytest.approx(chance)
        best = peer.map_query([name for name in names if name not in evidence], evidence, **asked)
        assert tree.most_probable().values == best | evidence


def gaussian_network(seed):
    """Conditionals of a random directed graph, and the mean and covariance of it all."""
    draw = random.Random(seed)
    sizes = {name: draw.randint(1, 2) for name in "abcdef"}
    places = dict(
        zip(sizes, torch.arange(sum(sizes.values())).split([*sizes.values()]), strict=True)
    )
    unit, factors, noises = torch.eye(sum(sizes.values())), [], []
    links, offsets = torch.zeros_like(unit), torch.randn(3, len(unit))
    for index, (name, size) in enumerate(sizes.items()):
        parents = draw.sample(list(sizes)[:index], min(index, draw.randint(0, 2)))
        matrices = {own: torch.randn(size, sizes[own]) for own in parents}
        for own, matrix in matrices.items():
            links[places[name][:, None], places[own]] = matrix
        noises.append((root := torch.randn(size, size)) @ root.T + torch.eye(size))
        offset = offsets[:, places[name]]
        factors.append(GaussianFactor.conditional(name, noises[-1], matrices, offset))
    spread = (unit - links).inverse()
    return factors, places, offsets @ spread.T, spread @ torch.block_diag(*noises) @ spread.T


@pytest.mark.parametrize("seed", range(5))
def test_gaussian_factors_match_one_dense_gaussian(seed):
    factors, places, means, cov = gaussian_network(seed)
    assert JunctionTree(factors).log_partition().abs().max() < 1e-10
    x = torch.full_like(means, math.nan)
    x[:, places["f"]], x[1:, places["b"][0]] = 1.5, -2.0
    tree = JunctionTree(factors).observe({"f": x[0, places["f"]]}).observe({"b": x[:, places["b"]]})
    found, best, drawn = tree.marginal("e", "b", "a"), tree.most_probable(), tree.sample(4000)
    asked = torch.cat([places[name] for name in "eba"])
    for row, (mean, seen) in enumerate(zip(means, ~x.isnan(), strict=True)):
        gain = cov[:, seen] @ cov[seen][:, seen].inverse()
        after, left = mean + gain @ (x[row] - mean)[seen], cov - gain @ cov[seen]
        density = MultivariateNormal(mean[seen], cov[seen][:, seen]).log_prob(x[row, seen])
        assert_close([own[row] for own in found], [after[asked], left[asked][:, asked], density])
        assert_close(torch.cat([best.values[name][row] for name in places]), after)
        assert_close(best.score[row], MultivariateNormal(mean, cov).log_prob(after))
        points, scale = torch.cat([drawn[name][:, row] for name in places], 1), left.max().item()
        assert_close(points.mean(0), after, atol=0.07 * scale**0.5, rtol=0)
        assert_close(points.T.cov(), left, atol=0.1 * scale, rtol=0)


def test_gaussian_gradients_and_types():
    def moments(root, pull, value):
        pair = GaussianFactor({"a": 2, "b": 1}, root @ root.T + torch.eye(3).to(root), pull)
        reading = GaussianFactor.conditional("c", [[2.0]], {"b": root[:1, :1]})
        return JunctionTree([pair, reading]).observe({"c": value}).marginal("a")

    arguments = [torch.randn(shape, requires_grad=True) for shape in ((3, 3), (3,), ())]
    assert torch.autograd.gradcheck(moments, arguments)
    assert moments(*(own.float() for own in arguments)).cov.dtype == torch.float32


def coin():
    return JunctionTree([Factor(["a"], [0.0, 0.0])])


def flat():
    return JunctionTree([GaussianFactor.conditional("y", [[1.0]], {"x": [[1.0]]})])


@pytest.mark.parametrize(
    ("message", "work"),
    [
        ("comes twice", lambda: Factor(["a", "a"], torch.zeros(2, 2))),
        ("one axis", lambda: Factor(["a", "b"], torch.zeros(2))),
        ("logarithms", lambda: Factor(["a"], [True, False])),
        ("at least one", lambda: JunctionTree([])),
        ("list of Factor", lambda: JunctionTree([Factor("a", [0.0]), *flat()._given])),
        ("a has the size 1", lambda: JunctionTree([Factor("a", [0.0, 0]), Factor("a", [0.0])])),
        ("broadcast", lambda: JunctionTree([Factor("a", torch.zeros(n, 2)) for n in (2, 3)])),
        (r"of a, log_table\[1\] is nan", lambda: JunctionTree([Factor("a", [0, math.nan])])),
        ("No factor has the variable 'b'", lambda: coin().marginal("b")),
        ("a is 2, but", lambda: coin().observe({"a": 2})),
        ("a is -1, but", lambda: coin().observe({"a": -1})),
        ("no finite integral", lambda: flat().marginal("x")),
        ("integral: its", lambda: flat().sample()),
        ("already", lambda: flat().observe({"y": 1}).observe({"y": 2})),
        ("positive definite", lambda: GaussianFactor.conditional("y", [[0.0]])),
        ("mirror", lambda: JunctionTree([GaussianFactor(["a", "b"], [[1, 1], [0, 1]], [0, 0])])),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_errors(message, work):
    with pytest.raises((ValueError, TypeError), match=message):
        work()

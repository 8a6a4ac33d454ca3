"""Layers under torch's compiler, exporter and transforms, and across threads and processes."""

import copy
import io
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.export import Dim
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchseq
from tests.emissions import test_contract as built_in
from tests.layers import zoo
from torchseq import HMM, SequenceError

CORE = ["hmm", "hsmm", "ssm"]


def some(names, always):
    """Tracing takes seconds, so without ``--long`` it is done for a few."""
    return [
        name if name in always else pytest.param(name, marks=pytest.mark.long) for name in names
    ]


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def batch(name, rows, frames):
    """Observations with a gap and rubbish in their padding, lengths, and keywords."""
    x, lengths = torch.randn(rows, frames, 2), frames - torch.arange(rows)
    x[0, 2, 1], x[1, -1], x[2, -2] = math.nan, math.nan, math.inf
    return (x, lengths), {"inputs": torch.randn(rows, frames, 1)} if "driven" in name else {}


def with_gradient(function, model, given, options):
    found = function(*given, **options)
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return found, torch.autograd.grad(found.sum(), learned, materialize_grads=True)


class Verbs(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, lengths):
        posterior = self.model.posterior(x, lengths)
        return *posterior.filter(), *posterior.smooth(), *posterior.viterbi()


def require_one_graph(model, name, backend):
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    for index, sizes in enumerate([(5, 11), (5, 17), (6, 30)]):
        given = batch(name, *sizes)
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            found = with_gradient(compiled, model, *given)
        assert_close(found, with_gradient(model, model, *given))
    return compiled


@pytest.mark.parametrize("name", some(zoo.MODELS, CORE))
def test_one_compiled_graph_serves_every_length(name, float64):
    model = zoo.MODELS[name]()
    compiled = require_one_graph(model, name, "aot_eager")
    (x, lengths), options = batch(name, 5, 11)
    with pytest.raises(ValueError, match="lengths"):
        compiled(x, lengths + 1, **options)
    x[3, 4] = math.inf
    with pytest.raises(SequenceError, match="inf"):
        compiled(x, lengths, **options)


@pytest.mark.long
@pytest.mark.parametrize("name", CORE)
def test_the_default_compiler(name, float64):
    require_one_graph(zoo.MODELS[name](), name, "inductor")


def test_a_compiled_gradient_that_comes_from_the_reference(float64):
    model, given = zoo.MODELS["hmm"](), batch("hmm", 5, 7)

    def best(x, lengths):
        return model.max_marginals(x, lengths)[:, 0]

    compiled = torch.compile(best, fullgraph=True, backend="aot_eager")
    assert_close(with_gradient(compiled, model, *given), with_gradient(best, model, *given))


@pytest.mark.parametrize("name", some(CORE, []))
def test_compiled_verbs(name, float64):
    verbs = Verbs(zoo.MODELS[name]())
    compiled = torch.compile(verbs, fullgraph=True, dynamic=True, backend="aot_eager")
    for index, frames in enumerate([11, 17]):
        given = batch(name, 5, frames)[0]
        with torch.compiler.set_stance("fail_on_recompile" if index else "default"):
            assert_close(compiled(*given), verbs(*given))


def exported(module, given, options):
    rows, frames = Dim.DYNAMIC, Dim.DYNAMIC
    shapes = torch.export.ShapesCollection()
    for tensor in (*given, *options.values()):
        shapes[tensor] = {0: rows, 1: frames} if tensor.dim() > 1 else {0: rows}
    return torch.export.export(module, given, options, dynamic_shapes=shapes)


@pytest.mark.parametrize("name", some(zoo.MODELS, ["driven", "uncensored", "stationary ssm"]))
def test_an_exported_layer_takes_other_sizes(name, float64):
    model, file = zoo.MODELS[name](), io.BytesIO()
    torch.export.save(exported(model, *batch(name, 5, 11)), file)
    loaded, given = torch.export.load(file).module(), batch(name, 6, 17)
    assert_close(loaded(*given[0], **given[1]), model(*given[0], **given[1]))


def test_an_exported_hsmm_takes_rows_shorter_than_its_longest_stay(backend, float64):
    model = torchseq.HSMM(3, nn.Linear(2, 3), torch.full((3, 5), 0.2), backend=backend)
    program, x = exported(model, (torch.randn(4, 11, 2),), {}).module(), torch.randn(3, 2, 2)
    found, expected = (own(x.requires_grad_()) for own in (program, model))
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(own.sum(), x) for own in (found, expected)))


@pytest.mark.parametrize("name", some(CORE, ["hmm"]))
def test_exported_verbs(name, float64):
    verbs, given = Verbs(zoo.MODELS[name]()), batch(name, 6, 17)[0]
    assert_close(exported(verbs, *batch(name, 5, 11)).module()(*given), verbs(*given))


@pytest.mark.parametrize("kind", built_in.KINDS)
def test_every_emission_traces_as_one_graph(kind, float64):
    model = HMM(built_in.K, built_in.build(kind)[0])
    x, lengths = model.sample(5, 7).observations, torch.tensor([7, 3, 0, 1, 7])
    assert_close(
        torch.compile(model, fullgraph=True, backend="eager")(x, lengths), model(x, lengths)
    )


@pytest.mark.parametrize("name", zoo.MODELS)
def test_gradients_of_each_sequence_by_vmap(name, backend, float64):
    model, x, options = zoo.build(name, backend)
    values, lengths = dict(model.named_parameters()), torch.tensor(zoo.LENGTHS)
    values = {key: value for key, value in values.items() if value.requires_grad}

    def score(values, x, length, options):
        given = (x[None], length[None]), {key: value[None] for key, value in options.items()}
        return torch.func.functional_call(model, values, *given)[0]

    each = torch.vmap(torch.func.grad_and_value(score), (None, 0, 0, 0))
    gradients, totals = each(values, x, lengths, options)
    expected = model(x, lengths, **options)
    assert_close(totals, expected)
    for row in (0, 2):
        own = torch.autograd.grad(
            expected[row], [*values.values()], retain_graph=True, materialize_grads=True
        )
        assert_close([gradient[row] for gradient in gradients.values()], list(own))


@pytest.mark.parametrize("name", CORE)
def test_an_ensemble_by_vmap(name, backend, float64):
    members, given = [Verbs(zoo.MODELS[name](backend=backend)) for _ in range(3)], batch(name, 3, 6)

    def run(*state):
        return torch.func.functional_call(members[0], state, given[0])

    found = torch.vmap(run)(*torch.func.stack_module_state(members))
    each = zip(*(member(*given[0]) for member in members), strict=True)
    assert_close(found, [torch.stack(parts) for parts in each])


def test_vmap_keeps_the_checks_of_values():
    x = torch.randn(2, 3, 4, 2)
    x[1, 2, 3] = math.inf
    with pytest.raises(SequenceError, match="inf"):
        torch.vmap(zoo.MODELS["hmm"]())(x)


@pytest.mark.parametrize("name", zoo.MODELS)
def test_autocast_lowers_only_networks(name, backend):
    model, x, options = zoo.build(name, backend)
    given = (x, zoo.LENGTHS), options
    expected = (
        with_gradient(model, model.requires_grad_(), *given),
        model.smooth(*given[0], **options),
    )
    with torch.autocast("cpu", torch.bfloat16):
        found = with_gradient(model, model, *given), model.smooth(*given[0], **options)
    if any(isinstance(part, nn.Linear | nn.Conv1d) for part in model.modules()):
        assert_close(found[0][0], expected[0][0], rtol=0.02, atol=0)  # bfloat16 has 8 bits.
        assert all(gradient.isfinite().all() for gradient in found[0][1])
    else:
        assert_close(found, expected)


@pytest.mark.parametrize("name", zoo.MODELS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_used_layer_is_equal_and_apart(name, duplicate):
    model, x, options = zoo.build(name)
    model(x, zoo.LENGTHS, **options).sum().backward()
    model.stream(1).update(x[:1, :1], **zoo.cut(options, slice(1), slice(1)))
    expected, twin = model(x, zoo.LENGTHS, **options), duplicate(model)
    for parameter in model.parameters():
        parameter.data.add_(torch.rand_like(parameter))
    assert torch.equal(twin(x, zoo.LENGTHS, **options), expected)


@pytest.mark.parametrize("name", CORE)
def test_calls_from_several_threads(name, backend, two_threads):
    model = zoo.MODELS[name](backend=backend)
    batches = [batch(name, 5, 6 + index) for index in range(12)]

    def work(given):
        return with_gradient(model, model, *given), model.viterbi(*given[0])

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, batches))
    assert_close(found, list(map(work, batches)))


class Decoded(torch.utils.data.Dataset):
    def __init__(self):
        self.models, self.x = [zoo.MODELS[name]() for name in CORE], torch.randn(2, 64, 200, 2)

    def __len__(self):
        return 2

    @torch.no_grad()
    def __getitem__(self, index):
        return [model.smooth(self.x[index])[0] for model in self.models]


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_layers_in_data_loader_workers(method, two_threads):
    if method not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    data = Decoded()
    expected = [data[0], data[1]]  # The parent's threads are running before the fork.
    loader = DataLoader(data, None, num_workers=1, multiprocessing_context=method, timeout=300)
    assert_close(list(loader), expected)


def test_compiled_layers_are_recorded():
    model = torch.compile(HMM(3, nn.Linear(2, 3)), fullgraph=True, backend="eager")
    with torchseq.record_backends() as runs:
        model(torch.randn(2, 4, 2))
    assert runs == [("hmm.forward", "numba", False)]

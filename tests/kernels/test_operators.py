"""Every registered operator passes ``opcheck``, on the arguments that a real query gave it."""

import functools
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from tests import backends
from tests.kernels.problems import FAMILIES, answers, ragged, scores
from tests.layers import zoo

MODELS = [
    "stationary",
    "autoregressive",
    "driven",
    "left to right",
    "hsmm",
    "ssm",
    "stationary ssm",
]
NAMES = sorted(
    name.removeprefix("torchseq::")
    for name in torch._C._dispatch_get_all_op_names()
    if name.startswith("torchseq::")
)


def as_if_compiling(flag):
    return mock.patch.object(torch.compiler, "_is_compiling_flag", flag)


class Calls(TorchDispatchMode):
    """Keeps each operator's first arguments."""

    def __init__(self):
        super().__init__()
        self.found = {}

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace != "torchseq":
            return operator(*args, **kwargs or {})
        self.found.setdefault(operator.overloadpacket.__name__, args)
        with as_if_compiling(False):
            return operator(*args)


def query(name, model):
    options = {"inputs": torch.randn(2, 5, 1)} if "driven" in name else {}
    ask(
        model.posterior(torch.randn(2, 5, 2), torch.tensor([5, 4]), **options), name in zoo.DISCRETE
    )


def ask(posterior, is_discrete):
    found = [posterior.log_likelihood(), posterior.filter()[0], posterior.smooth()[0]]
    found += [posterior.viterbi().score, posterior.ffbs(2)]
    if is_discrete:
        found.append(posterior.max_marginals().exp())
    else:
        found.append(posterior.information_filter()[0])
    sum(part.square().sum() for part in found).backward()


@functools.cache
def arguments():
    found, models = {}, {name: zoo.MODELS[name]() for name in MODELS}
    flat = scores("kalman", 2, 4, 2)
    flat["initial_precision"] = flat.pop("initial_cov").requires_grad_()
    for tracing in (False, True):
        with Calls() as calls, as_if_compiling(tracing):
            for name, model in models.items():
                query(name, model)
            FAMILIES["kalman"](**flat).information_filter()[0].sum().backward()
            leaves = (part.requires_grad_() for part in scores("graph", 2, 4, 3).values())
            ask(FAMILIES["graph"](*leaves), True)
        found |= calls.found
    return found


def check(name, given):
    # Kernels run inside autograd functions, and nothing differentiates a pullback.
    differentiable = not name.endswith(("_kernel", "_pullback"))

    def leaf(tensor):
        return tensor.detach().clone().requires_grad_(differentiable and tensor.requires_grad)

    operator = getattr(torch.ops.torchseq, name).default
    results = torch.library.opcheck(operator, tree_map_only(torch.Tensor, leaf, tuple(given)))
    assert set(results.values()) == {"SUCCESS"}


def test_opcheck(float64, fresh_memory_holds_nan):
    """One test, so that one worker gathers the arguments."""
    assert set(arguments()) == set(NAMES)
    for name, given in arguments().items():
        check(name, given)


@pytest.mark.long
@pytest.mark.parametrize("other", ["torch", "triton"])
@pytest.mark.parametrize("family", FAMILIES)
def test_opcheck_on_other_backends(family, other, monkeypatch):
    backends.use_triton(monkeypatch)
    with Calls() as calls:
        answers(family, scores(family, 2, 4, 3), ragged(2, 4), "triton")
    assert calls.found
    for name, given in calls.found.items():
        check(name, (other, *given[1:]))

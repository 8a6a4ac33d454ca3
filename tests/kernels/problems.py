"""A random posterior of each family, its answers, and a log of the operators that they take."""

import collections
import math

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.inference import dense
from torchseq.graphs import Graph
from torchseq.inference import GraphPosterior, HMMPosterior, HSMMPosterior, KalmanPosterior


def ring(log_initial, log_weights, log_emission, lengths=None, **options):
    """Each state stays or moves on, and reads one of three columns."""
    states = torch.arange(len(log_initial), device=log_initial.device)
    arcs = states.repeat(2), torch.cat([states, states.roll(-1)])
    graph = Graph(states % 3, *arcs, log_weights, log_initial=log_initial)
    return GraphPosterior(graph, log_emission, lengths, **options)


FAMILIES = {"hmm": HMMPosterior, "hsmm": HSMMPosterior, "kalman": KalmanPosterior, "graph": ring}


def scores(family, batch, frames, states, dtype=torch.float64):
    """By argument name, with forbidden arcs or gaps."""
    torch.manual_seed(0)
    if family == "kalman":
        found = dense.problem(batch, frames, states, 2, "shared", False, 0.2)
        matrix = found["transition_matrix"]
        matrix *= 0.95 / torch.linalg.eigvals(matrix).abs().max()
    elif family == "graph":
        found = {
            "log_initial": torch.randn(states),
            "log_weights": torch.randn(2 * states),
            "log_emission": 3 * torch.randn(batch, frames, 3),
        }
        found["log_weights"][-1] = -math.inf
    else:
        found = {
            "log_initial": torch.randn(states),
            "log_transition": torch.randn(states, states),
            "log_emission": 3 * torch.randn(batch, frames, states),
        }
        found["log_transition"][1:, 0] = -math.inf
        if family == "hsmm":
            found["log_duration"] = torch.randn(states, 3)
    return {name: part.to(dtype) for name, part in found.items()}


def ragged(batch, frames):
    return (frames - torch.arange(batch) * (frames // batch)).clamp(min=0)


def answers(family, given, lengths, backend, device="cpu"):
    """The core verbs' results, and the log-likelihood's gradient."""
    leaves = {name: part.detach().to(device).requires_grad_() for name, part in given.items()}
    posterior = FAMILIES[family](**leaves, lengths=lengths.to(device), backend=backend)
    total = posterior.log_likelihood()
    gradient = torch.autograd.grad(total.sum(), list(leaves.values()))
    with torch.no_grad():
        torch.manual_seed(1)
        found = posterior.filter(), posterior.smooth(), posterior.viterbi(), posterior.ffbs(2)
    return [total.detach(), gradient, *found]


class Operators(TorchDispatchMode):
    """Counts the operators that run, and notes which devices their tensors are on."""

    def __init__(self):
        super().__init__()
        self.calls, self.devices = collections.Counter(), collections.defaultdict(set)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result, name = operator(*args, **kwargs or {}), operator.overloadpacket.__name__
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        masks = [t for t in tensors[1:] if t.dtype == torch.bool and t is not result]
        if name == "index" and masks:
            name = "index by mask"
        self.calls[name] += 1
        for tensor in tensors:
            if tensor.dim():  # A CPU scalar is passed by value.
                self.devices[tensor.device.type].add(name)
        return result

    def waits(self):
        """The calls that make the host wait for an accelerator."""
        return {name: self.calls[name] for name in _WAITING if self.calls[name]}


_WAITING = (
    "_local_scalar_dense",
    "is_nonzero",
    "equal",
    "nonzero",
    "masked_select",
    "index by mask",
    "lift_fresh",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_unique2",
    "repeat_interleave",
    "bincount",
)

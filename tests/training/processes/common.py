"""Small problems in float64, and the ways to start processes on them."""

import faulthandler
import multiprocessing
import os
import socket

import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.training.common import gaussian_hmm, labelled, trainer
from torchseq import HMM, emissions
from torchseq.data import Sequences, collate

PATIENCE = 120


def sequences(count=11):
    torch.manual_seed(1)
    x, states = labelled(count, 16)
    return [row.double() for row in x], states


def loader(data, batch_size=2, **settings):
    return DataLoader(Sequences(data), batch_size=batch_size, collate_fn=collate, **settings)


def gaussian():
    return gaussian_hmm().double()


def hybrid(*middle):
    network = nn.Sequential(nn.Linear(2, 4), *middle, nn.Tanh(), nn.Linear(4, 3))
    return HMM(3, emissions.Hybrid(3, network)).double()


def ddp(**settings):
    return trainer(**{"strategy": "ddp", "devices": 2, **settings})


def outcome(module):
    return module.state_dict(), vars(module.history)


def assert_same(found, expected, tolerance=1e-10):
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)


def use_a_free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        os.environ["MASTER_PORT"] = str(probe.getsockname()[1])


def fork(work, count, variable="LOCAL_RANK"):
    """Run ``work`` in ``count`` processes, and return their exit codes. One that hangs exits."""

    def child(rank):
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        os.environ[variable] = str(rank)
        work()

    use_a_free_port()
    context = multiprocessing.get_context("fork")
    children = [context.Process(target=child, args=(rank,)) for rank in range(count)]
    for process in children:
        process.start()
    for process in children:
        process.join()
    return [process.exitcode for process in children]

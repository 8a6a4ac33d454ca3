import collections
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from torch.utils.data import BatchSampler, DataLoader

from tests import backends  # It chooses Triton's mode, before Triton is imported.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


def pytest_addoption(parser):
    parser.addoption(
        "--long", action="store_true", help="also do the long runs, and every combination"
    )


def pytest_collection_modifyitems(config, items):
    """HSMMs and graphs have no scan. Without ``--long``, some tests get fewer cases."""
    thinned = ["scan", *["triton"] * backends.INTERPRETED]
    groups, dropped = collections.defaultdict(list), set()
    for item in items:
        name = getattr(item, "callspec", None) and item.callspec.params.get("backend")
        if name == "scan" and any(family in item.path.name for family in ("hsmm", "graph")):
            dropped.add(item)
        elif name in thinned and item.path.parent.name == "inference":
            groups[item.path, item.originalname, name].append(item)
        elif item.get_closest_marker("combinations"):
            groups[item.parent, item.originalname, name].append(item)
    if not config.getoption("--long"):
        for (_, _, name), group in groups.items():
            interpreted = name == "triton" and backends.INTERPRETED
            lengthy = interpreted and group[0].get_closest_marker("lengthy")
            combined = group[0].get_closest_marker("combinations")
            most = combined.kwargs.get(name) if combined else None
            most = lengthy.kwargs.get("cases", 0) if lengthy else most
            dropped |= set(group) - set(backends.covering(group)[:most])
    items[:] = [item for item in items if item not in dropped]


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and not item.config.getoption("--long"):
        pytest.skip("a long training run: pass --long")


@pytest.fixture(autouse=True)
def _seed():
    backends.reseed(0)


@pytest.fixture(autouse=True)
def _plain_loaders():
    """Lightning patches these while it asks for a loader, and leaves them so after an error."""
    before = {kind: dict(vars(kind)) for kind in (DataLoader, BatchSampler)}
    yield
    for kind, own in before.items():
        for name in ("__init__", "__setattr__", "__delattr__"):
            if f"__old{name}" in vars(kind):
                setattr(kind, name, own.get(name, getattr(object, name)))
                delattr(kind, f"__old{name}")


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def float64():
    """Make float64 the default type for one test."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def fresh_memory_holds_nan():
    """In this mode ``torch.empty`` fills with NaN, which exposes any read of unwritten memory."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def public_data():
    """Find a public data set by name. Where TORCHSEQ_DATA is set, a missing one is a failure."""

    def find(name):
        if "TORCHSEQ_DATA" in os.environ:
            path = Path(os.environ["TORCHSEQ_DATA"]) / name
            assert path.exists(), f"TORCHSEQ_DATA is set, but {path} is missing"
            return path
        pytest.skip(f"needs the {name} data: set TORCHSEQ_DATA (see docs/development.md)")

    return find

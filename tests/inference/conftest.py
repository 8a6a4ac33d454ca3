import collections

import pytest

from tests import backends


@pytest.fixture(params=["torch", "numba", "scan", "triton"])
def backend(request, monkeypatch):
    """The posteriors' tests also run on the torch backend's scan, and on the Triton kernels."""
    brief = not request.config.getoption("--long")
    if request.param == "scan":
        backends.use_scan(monkeypatch)
        backends.share_examples(monkeypatch, 0.5 if brief else 1.0)
        return "torch"
    if request.param == "triton":
        if backends.INTERPRETED and request.node.get_closest_marker("large"):
            pytest.skip("too large for Triton's interpreter: it runs on CUDA")
        backends.use_triton(monkeypatch)
        backends.share_examples(monkeypatch, 0.025 if brief and backends.INTERPRETED else 1.0)
    if request.param == "torch":
        backends.share_examples(monkeypatch, 0.5 if brief else 1.0)
    return request.param


def pytest_collection_modifyitems(config, items):
    """HSMMs and graphs have no scan. Without ``--long``, the further backends get fewer cases."""
    thinned = ["scan", *["triton"] * backends.INTERPRETED]
    groups, dropped = collections.defaultdict(list), set()
    for item in items:
        name = getattr(item, "callspec", None) and item.callspec.params.get("backend")
        if name == "scan" and any(family in item.path.name for family in ("hsmm", "graph")):
            dropped.add(item)
        elif name in thinned and item.path.parent.name == "inference":
            groups[item.path, item.originalname, name].append(item)
    if not config.getoption("--long"):
        for (_, _, name), group in groups.items():
            lengthy = name == "triton" and group[0].get_closest_marker("lengthy")
            most = lengthy.kwargs.get("cases", 0) if lengthy else None
            dropped |= set(group) - set(backends.covering(group)[:most])
    items[:] = [item for item in items if item not in dropped]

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

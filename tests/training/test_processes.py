"""Runs in two processes, and runs that are killed. The cases are in ``processes``."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and names an interface")


def test_two_processes_and_killed_runs(tmp_path):
    """One test, since each launch spends seconds on imports. Its output names the failing case."""
    run(tmp_path, "-m", "tests.training.processes.launch")


@pytest.mark.long
@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_lightning_starts_fresh_interpreters(strategy, tmp_path):
    (tmp_path / "script.py").write_text(
        "from tests.training.processes.apart import hand_back\n"
        f"if __name__ == '__main__':\n    hand_back({strategy!r})\n"
    )
    run(tmp_path, "script.py")


def run(folder, *arguments):
    settings = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
        "CUDA_VISIBLE_DEVICES": "",
        "PYTHONPATH": str(ROOT),
    }
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            output, _ = child.communicate(timeout=400)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == 0, output

"""Both approximate layers keep the contract of all layers."""

import pytest

from tests.approximate.models import linear_values, nonlinear, switching
from tests.layers.contract import BasicContract
from torchseq import SwitchingSSM
from torchseq.inference import EKF


@pytest.fixture
def backend():
    """The filters are plain torch."""
    return "auto"


class TestSwitching(BasicContract):
    def build(self, backend="auto"):
        return switching()

    def build_unset(self):
        return SwitchingSSM(2, 2, 2, switching="both")


class TestNonlinear(BasicContract):
    test_the_start_happens_once_and_never_over_loaded_values = None  # Every value is given.

    def build(self, backend="auto"):
        return nonlinear(linear_values(), method=EKF())

    build_unset = build

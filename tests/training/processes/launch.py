"""Run every case, or those named. Processes are forked, so that torch is imported once."""

import logging
import sys
import time
import traceback
import warnings

import torchseq
from tests.training.processes import apart, common, together


def cases(module):
    found = [case for name, case in vars(module).items() if name.startswith("check_")]
    return [case for case in found if case.__name__ in sys.argv[1:] or not sys.argv[1:]]


def run(module):
    """Return whether all the cases passed."""
    passed = True
    for case in cases(module):
        start = time.perf_counter()
        try:
            case()
        except BaseException:
            traceback.print_exc()
            passed = False
            if module is together:  # The other process may be in the midst of an exchange.
                break
        print(f"{case.__name__}: {time.perf_counter() - start:.1f} s", flush=True)
    return passed


if __name__ == "__main__":
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", torchseq.TrainingWarning)
    # The kernels are then loaded before any fork.
    model, x = common.gaussian(), common.sequences()[0]
    torchseq.fit(model, x, max_epochs=1, progress=False)
    model.viterbi(x[0][None])
    codes = common.fork(lambda: sys.exit(not run(together)), 2)
    sys.exit(not run(apart) or any(codes))

"""Several runs from different starts, of which the best is kept."""

import contextlib
import copy
import warnings
from collections.abc import Callable

from torchseq._core.errors import TrainingWarning
from torchseq._core.sampling import varied_starts
from torchseq.layers import Layer
from torchseq.training.history import History


def keep_best(model: Layer, count: int, run: Callable[[Layer], History]) -> History:
    """Train ``count`` copies of ``model``, and give it the values of the best."""
    scores, beginnings, best = list[float](), set[float](), None
    for index in range(count):
        trial = copy.deepcopy(model)
        # What went wrong in a run that is thrown away is of no interest.
        with (
            warnings.catch_warnings(record=True) as caught,
            varied_starts() if index else contextlib.nullcontext(),
        ):
            warnings.simplefilter("always", TrainingWarning)
            history = run(trial)
        scores.append((history.validation or history.objective or [-float("inf")])[-1])
        beginnings.update(history.log_likelihood[:1])
        if best is None or scores[-1] > max(scores[:-1]):
            best = trial, history, caught
    assert best is not None
    trial, history, caught = best
    model.load_state_dict(trial.state_dict())
    history.restarts = scores
    for warning in caught:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    if len(beginnings) == 1:
        warnings.warn(
            "Every restart began alike. Only parameters that start from data differ between them, "
            "not those that were given, trained before or belong to a network.",
            TrainingWarning,
            stacklevel=3,
        )
    return history

"""Find the argument that made a row's result NaN."""

import bisect

from torch import Tensor

from torchseq._core.errors import SequenceError
from torchseq._core.tracing import value_check
from torchseq.inference.kalman.arguments import AXES, Arguments, as_model, laid_out
from torchseq.kernels.kalman import autograd
from torchseq.kernels.kalman.factors import decompose

_SQUARE = ("precision", "cov")


def first_row(bad: Tensor) -> int | None:
    """The first row of ``bad``, ``[B, ...]``, that holds a True."""
    return int(bad.nonzero()[0, 0]) if bad.any() else None


@value_check
def require(good: Tensor, message: str) -> None:
    """Raise ``message`` about the first ``{place}`` at which ``good``, ``[B, T]``, fails."""
    if (row := first_row(~good)) is not None:
        place = f"frame {int((~good[row]).nonzero()[0])} of row {row} of the batch"
        raise SequenceError(message.format(place=place), row)


def explain_nan(arguments: Arguments, lengths: Tensor, backend: str, totals: Tensor) -> None:
    """If any of ``totals``, ``[B]``, is not finite, raise about what made it so."""
    _explain(totals, " ".join(arguments), list(arguments.values()), lengths, backend)


@value_check
def _explain(
    totals: Tensor, names: str, tensors: list[Tensor], lengths: Tensor, backend: str
) -> None:
    row = first_row(~totals.isfinite())
    if row is None:
        return
    arguments = {name: part.detach() for name, part in zip(names.split(), tensors, strict=True)}
    own = {name: laid_out(name, tensor) for name, tensor in arguments.items()}
    own = {name: tensor[row % len(tensor), None] for name, tensor in own.items()}
    length = int(lengths[row])

    def fails(frames: int) -> bool:
        model = as_model(own, lengths.new_tensor([frames]))
        return not autograd.log_likelihood(model, backend).isfinite().all()

    # If the filter gets through, the fault is in what it does not read: the initial precision.
    frame = bisect.bisect_left(range(1, length + 1), True, key=fails) % max(length, 1)
    values = _read_at(own, frame)
    place = f"at frame {frame} of row {row} of the batch"
    for name, value in values.items():
        if fault := _fault(name, value):
            raise SequenceError(f"{name} {fault} {place}.", row)
    name = "emission_cov" if "emission_cov" in values else "emission_var"
    if name in values and values[name].numel():
        pivots = decompose(values[name])[1] if name == "emission_cov" else values[name]
        if (pivots == 0).any():
            if "initial_precision" in arguments:
                raise SequenceError(
                    f"{name} is singular {place}, but with initial_precision it must be positive "
                    "definite. Use a wide initial_cov instead.",
                    row,
                )
            raise SequenceError(
                f"The innovation covariance is singular {place}: {name} leaves a reading without "
                f"noise, and emission_matrix with {'transition' if frame else 'initial'}_cov "
                "leaves no doubt about it either. One of them must give it some variance.",
                row,
            )
    raise SequenceError(
        f"The filter overflows {place}. transition_matrix may be unstable, or a value too large.",
        row,
    )


def _read_at(own: Arguments, frame: int) -> Arguments:
    """What the filter reads of one row's arguments to reach ``frame`` and take it in."""
    found = {}
    for name, tensor in own.items():
        if not name.startswith("initial" if frame else "transition"):
            step = frame - name.startswith("transition")
            found[name] = tensor[0, step % tensor.shape[1]]
    if "observations" in found:
        seen = ~found["observations"].isnan()
        for name, value in found.items():
            value = value[seen] if AXES[name][0] == "m" else value
            found[name] = value[:, seen] if AXES[name] == "mm" else value
    return found


def _fault(name: str, value: Tensor) -> str | None:
    if not value.isfinite().all():
        gaps = ", or NaN where missing," if name == "observations" else ","
        return f"must be finite{gaps} but holds {value[~value.isfinite()][0].item()}"
    if name == "emission_var" and (value < 0).any():
        return f"must not be negative, but holds {value.min().item():g}"
    if name.endswith(_SQUARE) and value.numel() and decompose(value)[1].isnan().any():
        return "must be symmetric and positive semi-definite, but is not"
    return None

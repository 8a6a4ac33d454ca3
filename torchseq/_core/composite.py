"""A module made of parts, to which it hands on the EM protocol."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchseq._core.calling import (
    call,
    offer_inputs,
    prepare_input,
    reads_inputs,
    reads_observations,
)
from torchseq._core.checks import check_choice, check_non_negative
from torchseq._core.parts import Statistics, under, within, working_dtype


class Composite(nn.Module):
    """Its *parts* are its direct submodules. One with an ``m_step`` method has a closed form."""

    def needs_data(self) -> bool:
        """Whether ``initialize`` has anything left to start."""
        parts: list[Any] = list(self.children())
        return any(part.needs_data() for part in parts if hasattr(part, "needs_data"))

    def m_step(self, statistics: Statistics, pseudocount: float = 0.0) -> list[str]:
        """Update each part that ``statistics`` covers.

        Returns:
            The names of what had no counts and so kept its value, such as ``"emission[2]"``.
        """
        check_non_negative("pseudocount", pseudocount)
        starved = []
        for name, part in self._closed_form_parts().items():
            own = within(statistics, name)
            with torch.no_grad():
                mask = call(part.m_step, own, pseudocount=pseudocount) if own else None
            if isinstance(part, Composite):
                starved += [f"{name}.{inner}" for inner in mask or ()]
            elif isinstance(mask, Tensor) and mask.any():
                rows = mask.nonzero()[:, 0].unique().tolist() if mask.dim() else ""
                starved.append(f"{name}{rows}")
        return starved

    @torch.no_grad()
    def log_prior(self, pseudocount: float = 0.0) -> float:
        """Return what the parts' priors add to the log-likelihood to make EM's objective."""
        parts = [part for part in self._closed_form_parts().values() if hasattr(part, "log_prior")]
        return float(sum(call(part.log_prior, pseudocount=pseudocount) for part in parts))

    def gradient_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that are not frozen and that no M-step sets."""
        settled = set()
        for part in self._closed_form_parts().values():
            left = part.gradient_parameters() if hasattr(part, "gradient_parameters") else ()
            settled |= set(part.parameters()) - set(left)
        return [p for p in self.parameters() if p.requires_grad and p not in settled]

    def set_prior(self, *priors: Any) -> None:
        """Replace the priors of the one part that it wraps, its ``emission``."""
        set_prior("emission", getattr(self, "emission", None), priors)

    def set_priors(self, **priors: Any) -> Self:
        """Put priors from ``torchseq.priors`` on the parts that the keywords name.

        Training then finds the most probable parameters. Each value is a prior, a list of them for
        a part with several kinds of parameter, or None to remove them. Like frozen flags, priors
        are settings, and no part of a state dict.
        """
        parts = self._holders_of_priors()
        for name in priors:
            check_choice("A part's name", name, list(parts))
        for name, given in priors.items():
            listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
            for part in parts[name]:
                set_prior(name, part, listed)
        return self

    def _holders_of_priors(self) -> dict[str, Any]:
        """For each name that ``set_priors`` takes, the modules that get the prior."""
        return {name: [part] for name, part in self.named_children()}

    def _is_emission(self, name: str) -> bool:
        return name == "emission"

    def _closed_form_parts(self) -> dict[str, Any]:
        return {name: part for name, part in self.named_children() if hasattr(part, "m_step")}

    @torch.no_grad()
    def _statistics(
        self, name: str, x: Tensor, counts: Tensor, lengths: Tensor, **offered: Any
    ) -> Statistics:
        """A part's statistics, under its name, from the expected ``counts`` of its scores."""
        part = getattr(self, name)
        if not hasattr(part, "m_step"):
            return {}
        role = "emission" if self._is_emission(name) else name
        offered["inputs"] = inputs = offer_inputs(role, part, offered.get("inputs"), lengths)
        if role == "emission" or reads_observations(part):
            first: list[Any] = [prepare_input(part, x, lengths)]
        else:
            first = [inputs] * reads_inputs(part)
        return under(name, call(part.statistics, *first, counts, lengths=lengths, **offered))


def set_prior(name: str, part: Any, priors: Sequence[Any]) -> None:
    """Call a part's ``set_prior``, if it has one."""
    if not hasattr(part, "set_prior"):
        raise TypeError(f"The {name} ({type(part).__name__}) takes no prior.")
    part.set_prior(*priors)


def as_leaf(score: Tensor) -> Tensor:
    """``score``, cut from its graph and in at least float32, to take a gradient by."""
    return score.detach().to(working_dtype(score), copy=score.is_inference()).requires_grad_()


def weighted_sum(scores: dict[str, Tensor], slopes: dict[str, Tensor]) -> Tensor | int:
    """A scalar whose gradient by each of ``scores`` that has a graph is its entry in ``slopes``."""
    tracked = ((score, slopes[name]) for name, score in scores.items() if score.requires_grad)
    return sum((score.masked_fill(slope == 0, 0.0) * slope).sum() for score, slope in tracked)


def check_part(name: str, part: Any, num_states: int) -> None:
    """Raise if a module says that it has another number of states."""
    if (own := getattr(part, "num_states", num_states)) != num_states:
        raise ValueError(f"num_states is {num_states}, but the {name} has {own} states.")

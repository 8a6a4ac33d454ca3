"""A module made of parts, to which it hands on the EM protocol."""

from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, prepare_input, takes_input
from torchseq._core.checks import check_non_negative
from torchseq._core.parts import Statistics, working_dtype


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
            own = {
                key.removeprefix(f"{name}."): value
                for key, value in statistics.items()
                if key.startswith(f"{name}.")
            }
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
        inputs = [prepare_input(part, x, lengths)] if takes_input(part) else []
        found = call(part.statistics, *inputs, counts, lengths=lengths, **offered)
        return {f"{name}.{key}": value for key, value in found.items()}


def as_leaf(score: Tensor) -> Tensor:
    """``score``, cut from its graph and in at least float32, to take a gradient by."""
    return score.detach().to(working_dtype(score), copy=score.is_inference()).requires_grad_()


def check_part(name: str, part: Any, num_states: int) -> None:
    """Raise if a module says that it has another number of states."""
    if (own := getattr(part, "num_states", num_states)) != num_states:
        raise ValueError(f"num_states is {num_states}, but the {name} has {own} states.")

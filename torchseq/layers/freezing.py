"""Freeze a layer's parameters by the names that its constructor gives them."""

from typing import Any, Self

from torchseq._core.checks import check_choice


class Freezing:
    """For a layer that lists its ``_named_terms``."""

    def freeze(self, *names: str) -> Self:
        """Keep parameters as they are in training. Their names are the constructor's."""
        return self._set_learned(names, False)

    def unfreeze(self, *names: str) -> Self:
        """Have training change parameters. Their names are the constructor's."""
        return self._set_learned(names, True)

    def _named_terms(self) -> dict[str, Any]:
        """Each parameter or module that ``freeze`` takes."""
        raise NotImplementedError

    def _set_learned(self, names: tuple[str, ...], learned: bool) -> Self:
        terms = self._named_terms()
        for name in names:
            check_choice("A parameter's name", name, list(terms))
        for name in names:
            terms[name].requires_grad_(learned)
        return self

"""The linear-chain conditional random field."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

import torch
from torch import Tensor, nn

from torchseq._core.checks import as_batch, as_tensor, check_choice, check_count, is_integer, refuse
from torchseq._core.padding import live_frames
from torchseq._core.parts import Part, parameter_dtype, working_dtype
from torchseq._core.schemes import SCHEMES, allowed_moves, scheme_of, split_tag
from torchseq.inference import HMMPosterior, Marginals, MaskedPosterior
from torchseq.inference.masked import Packing
from torchseq.kernels.backends import Backend
from torchseq.layers.chunked.passes import ChunkSize
from torchseq.layers.context import Context
from torchseq.layers.discrete import DiscreteLayer
from torchseq.layers.streams.masked import MaskedStream, MaskedViterbiStream
from torchseq.layers.topology import as_arcs


class ScoreTable(Part):
    """Learned scores that need not be normalised. Calling it returns them, -inf where forbidden.

    Attributes:
        weight: The parameter. It stays finite, since weight decay turns -inf into NaN.
        allowed: False where a score is forbidden.
    """

    weight: Tensor
    allowed: Tensor

    def __init__(self, allowed: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("allowed", allowed)
        self._add_parameter("weight", torch.zeros_like(allowed, dtype=dtype), True)

    def forward(self) -> Tensor:
        """Return the scores."""
        return self.weight.to(working_dtype(self.weight)).where(self.allowed, -math.inf)

    def _degrees_of_freedom(self, name: str) -> int:
        return int(self.allowed.sum())

    def extra_repr(self) -> str:
        return " x ".join(map(str, self.weight.shape))


class CRF(DiscreteLayer):
    """A linear-chain conditional random field. Calling it returns log p(tags | scores), ``[B]``.

    It has an ``HMM``'s verbs, and each also takes ``mask``, ``[B, T]``. Positions where that is
    false are skipped, anywhere in a row, and results come back at the original positions. There is
    no model of the observations, so ``log_likelihood`` is the log of the normaliser.

    Args:
        num_tags: K.
        emission: A module that maps ``[B, T, ...]`` to scores ``[B, T, K]``, as for ``HMM``. It
            sees the skipped positions too. With None, the scores are given directly.
        tag_names: K names, such as ``["O", "B-PER", "I-PER"]``.
        scheme: Forbids the sequences of ``tag_names`` that are invalid in ``"BIO"``, ``"BIOES"``
            (also written BILOU or BMES) or ``"IOB1"``. ``"auto"`` takes the one whose form all
            names have, and IOB1 if an I has no B. None forbids nothing.
        topology: A boolean mask ``[K, K]``, indexed ``[from, to]``, that forbids more.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, masks, tags and scores.

    Attributes:
        initial, transition, final: The scores ``[K]``, ``[K, K]`` and ``[K]``, which start at 0.
            Each has the parameter ``weight``, and returns it with -inf for what is forbidden.
        tag_names: As given, as a tuple.
        scheme: With ``"auto"`` resolved.
    """

    _chain_parts = ("initial", "transition", "final")
    _is_conditional = True

    def __init__(
        self,
        num_tags: int,
        emission: nn.Module | None = None,
        *,
        tag_names: Sequence[str] | None = None,
        scheme: Literal["auto", "BIO", "BIOES", "IOB1"] | None = "auto",
        topology: Any = "ergodic",
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__(check_count("num_tags", num_tags), emission, backend, validate)
        self.num_tags, self.tag_names = self.num_states, _as_names(tag_names, num_tags)
        if scheme is not None:
            check_choice("scheme", scheme, ("auto", *SCHEMES))
        self.scheme = _scheme_for(self.tag_names or ()) if scheme == "auto" else scheme
        arcs = as_arcs(topology, num_tags, dead_ends=True)
        allowed = [arcs.new_ones(num_tags), arcs, arcs.new_ones(num_tags)]
        if self.scheme is not None:
            if self.tag_names is None:
                raise ValueError(f"scheme={scheme!r} needs tag_names.")
            for own, valid in zip(allowed, allowed_moves(self.tag_names, self.scheme), strict=True):
                own &= valid
        dtype = parameter_dtype(emission)
        self.initial, self.transition, self.final = (ScoreTable(own, dtype) for own in allowed)

    def forward(  # type: ignore[override]
        self,
        scores: Tensor,
        tags: Any,
        lengths: Any = None,
        *,
        mask: Any = None,
        inputs: Any = None,
    ) -> Tensor:
        """Return log p(tags | scores), ``[B]``. It is -inf for tags that the scheme forbids.

        Args:
            scores: ``[B, T, K]``, or ``[B, T, ...]`` for the emission.
            tags: Integers ``[B, T]``; or partial labels, as boolean sets ``[B, T, K]`` of the tags
                that each position may have. Padding and skipped positions are not read.
            lengths: ``[B]``, or None if there is no padding.
            mask: ``[B, T]``: false or 0 at the positions to skip.
            inputs: ``[B, T, ...]``, for an emission that names them.
        """
        scores, tags = as_batch(scores, None, False)[0], as_tensor("tags", tags)
        posterior = self.posterior(scores, lengths, mask=mask, inputs=inputs)
        tags, (batch, frames) = tags.to(scores.device), scores.shape[:2]
        if is_integer(tags) and tags.shape == (batch, frames):
            if self.validate:
                live = live_frames(posterior.lengths, frames) if mask is None else posterior.mask
                expected = f"a tag from 0 to {self.num_tags - 1}, or else be skipped by mask"
                refuse(
                    "tags", tags, (tags.long().clamp(0, self.num_tags - 1) != tags) & live, expected
                )
        elif tags.dtype != torch.bool or tags.shape != (batch, frames, self.num_tags):
            raise ValueError(
                f"tags must be integers of shape {[batch, frames]}, or boolean sets of shape "
                f"{[batch, frames, self.num_tags]}, got {tags.dtype} of shape {list(tags.shape)}."
            )
        return posterior.log_prob(tags)

    def posterior(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        mask: Any = None,
        inputs: Any = None,
        labels: Any = None,
        chunk_size: ChunkSize = None,
    ) -> Any:
        """Return an ``HMMPosterior`` over the tags, or with a ``mask`` a ``MaskedPosterior``.

        The arguments are those of ``forward`` and of ``HMM.posterior``.
        """
        if mask is None:
            return super().posterior(
                x, lengths, inputs=inputs, labels=labels, chunk_size=chunk_size
            )
        context = self._read(x, lengths, inputs)
        if chunk_size is None:
            packing = Packing(mask, context.lengths, context.frames, self.validate)
            scores = self._scores(context)
            scores["emission"] = packing.pack_scores(scores["emission"])
            packed: Any = self._posterior(scores, packing.lengths)
        else:
            packing, x = self._pack(context, mask)
            packed = super().posterior(x, packing.lengths, chunk_size=chunk_size)
        posterior = MaskedPosterior(packed, packing, self.num_tags)
        return posterior if labels is None else posterior.given(labels)

    def forecast(
        self, x: Tensor, lengths: Any = None, *, horizon: int, **options: Any
    ) -> Marginals:
        """Return the tags of ``horizon`` more positions whose scores are 0, ``[B, horizon, K]``."""
        return self.posterior(x, lengths, **options).forecast(horizon)

    def stream(self, batch_size: int = 1, lag: int = 0) -> MaskedStream:
        """See ``Layer.stream``. Its ``update`` also takes ``mask``."""
        return MaskedStream(self, batch_size, lag)

    def viterbi_stream(
        self, batch_size: int = 1, max_delay: int | None = None
    ) -> MaskedViterbiStream:
        """See ``HMM.viterbi_stream``. Its ``update`` also takes ``mask``."""
        return MaskedViterbiStream(self, batch_size, max_delay)

    def initialize(self, *arguments: Any, **options: Any) -> None:
        """Do nothing: no score starts from data."""

    def needs_data(self) -> bool:
        """Return False."""
        return False

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}" + f", scheme={self.scheme!r}" * bool(self.scheme)

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(
            "A CRF has no model of its observations, so it cannot draw or predict them, and has no "
            "EM, AIC or BIC. Train it on labels with method='sgd', and draw tags with ffbs."
        )

    sample = e_step = _future = _deviance = _moves = _initialize_chain = _refuse

    def _read(self, x: Any, lengths: Any, inputs: Any) -> Context:
        if getattr(lengths, "ndim", 1) == 2:
            raise TypeError("lengths must have shape [batch]. Pass a mask by keyword: mask=...")
        context = super()._read(x, lengths, inputs)
        assert context.x is not None
        if self.emission is None and context.x.shape[2:] != (self.num_tags,):
            raise ValueError(
                f"scores must have shape [batch, time, {self.num_tags}], with a score for each "
                f"tag, got {list(context.x.shape)}."
            )
        return context

    def _pack(self, context: Context, mask: Any) -> tuple[Packing, Tensor]:
        """For what goes chunk by chunk, where an emission could not see the skipped positions."""
        if self.emission is not None:
            raise TypeError(
                "Streams and chunks take a mask only in a CRF with no emission. Run the network "
                "first, and pass its scores."
            )
        assert context.x is not None
        packing = Packing(mask, context.lengths, context.frames, self.validate)
        return packing, packing.pack_scores(context.x)

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HMMPosterior:
        return HMMPosterior(
            scores["initial"],
            scores["transition"],
            scores["emission"],
            lengths,
            log_final=scores["final"],
            backend=self.backend,
            validate=self.validate,
        )


def _scheme_for(names: Sequence[str]) -> str | None:
    scheme, parts = scheme_of(names), set(filter(None, map(split_tag, names)))
    is_headless = any(role == "I" and ("B", kind) not in parts for role, kind in parts)
    return "IOB1" if scheme == "BIO" and is_headless else scheme


def _as_names(names: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | set | Mapping) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"tag_names must be a list of strings in order, got {names!r}.")
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"tag_names must be {count} different names, got {list(names)}.")
    return tuple(names)

"""A CRF's streams, whose chunks may have positions to skip."""

from typing import Any

from torchseq.inference import Marginals
from torchseq.layers.streams.discrete import DiscreteStream
from torchseq.layers.streams.viterbi import Decided, ViterbiStream


class MaskedStream(DiscreteStream):
    """A ``Stream`` that counts only kept positions, in its lag too."""

    def update(
        self, chunk: Any, lengths: Any = None, *, mask: Any = None, inputs: Any = None
    ) -> Marginals:
        """As ``Stream.update``. ``mask``, ``[B, N]``, is false at the positions to skip."""
        if mask is None:
            return super().update(chunk, lengths, inputs=inputs)
        packing, scores = self._model._pack(self._read(chunk, lengths, inputs), mask)
        found = super().update(scores, packing.lengths)
        return found._replace(probs=packing.unpack(found.probs))


class MaskedViterbiStream(ViterbiStream):
    """A ``ViterbiStream`` that gives out the tags of the kept positions, in order."""

    def update(
        self, chunk: Any, lengths: Any = None, *, mask: Any = None, inputs: Any = None
    ) -> Decided:
        """As ``ViterbiStream.update``. ``mask``, ``[B, N]``, is false at the positions to skip."""
        if mask is None:
            return super().update(chunk, lengths, inputs=inputs)
        packing, scores = self._model._pack(self._read(chunk, lengths, inputs), mask)
        return super().update(scores, packing.lengths)

"""Find the best path through one recording, however long it is."""

import math

import torch
from torch import Tensor

from torchseq.data.audio import FRAME_SECONDS
from torchseq.graphs import Alignment, Graph
from torchseq.kernels.graph.reference import path_score
from torchseq.layers import PhoneHMM

_EXACT_CELLS = 2**26
_WIDENINGS = (1, 4, 16)
_FILLER_COST = 2.0
_STRETCH_WORDS, _DOUBTFUL = 20, 0.3


@torch.no_grad()
def best_alignment(
    model: PhoneHMM, features: Tensor, text: str | None, beam: float | None
) -> Alignment:
    """Along ``text``, or with None through the loop. A beam that leaves no path is widened."""
    scores = model._scores(model._read(features[None].to(model._device()), None, None))
    graph = model._graph(None if text is None else [text], 1)
    if beam is None and (text is None or graph.num_states * len(features) > _EXACT_CELLS):
        beam = model.beam
    for width in [None] if beam is None else [beam * factor for factor in _WIDENINGS]:
        posterior = model._over(graph, scores, None, width)
        paths = [posterior.viterbi().states]
        if width is not None and text is not None:
            paths.append(_past_untranscribed(model, graph, scores, width))
        if paths := [path for path in paths if path[0, 0] >= 0]:
            best = path_score(posterior._chain, torch.stack(paths)).argmax()
            found = graph.spans(paths[best], scores["emission"])[0]
            assert found is not None
            return found
    if beam is None or beam == math.inf:
        raise ValueError("it is too short for any path.")
    raise ValueError(f"it is too short, or no path fits within a beam of {width:g}.")


def _past_untranscribed(
    model: PhoneHMM, graph: Graph, scores: dict[str, Tensor], beam: float
) -> Tensor:
    """The best path if silence may stand for any sound, at a fixed cost a frame.

    Speech that the transcript lacks otherwise puts the right path far behind one that runs ahead
    through later words, and a beam would drop it for good.
    """
    emission = scores["emission"].clone()
    if model.lexicon.silence is not None:
        columns = list(model.models.columns(model.lexicon.silence))
        floor = emission.amax(2, keepdim=True) - _FILLER_COST
        emission[..., columns] = emission[..., columns].maximum(floor)
    return model._over(graph, scores | {"emission": emission}, None, beam).viterbi().states


def doubtful_stretch(alignment: Alignment) -> tuple[float, float] | None:
    """The seconds from the first to the last run of many words that have little confidence."""
    if len(words := alignment.words) < _STRETCH_WORDS:
        return None
    means = torch.tensor([word.confidence for word in words]).unfold(0, _STRETCH_WORDS, 1).mean(1)
    if not (firsts := (means < _DOUBTFUL).nonzero()[:, 0].tolist()):
        return None
    start, end = words[firsts[0]].start, words[firsts[-1] + _STRETCH_WORDS - 1].end
    return start * FRAME_SECONDS, end * FRAME_SECONDS

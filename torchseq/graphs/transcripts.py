"""The graphs of known transcripts."""

import math
from collections.abc import Sequence

from torchseq.graphs.graph import Graph
from torchseq.graphs.lexicon import Lexicon, UnknownWordError
from torchseq.graphs.phones import Network, PhoneModels, expand, silence_weights

Transcripts = Sequence[str | Sequence[str]]


def read_transcripts(transcripts: Transcripts, lexicon: Lexicon) -> list[list[str]]:
    """Each one's words. An error about unknown ones says which row has them."""
    if isinstance(transcripts, str) or not isinstance(transcripts, Sequence):
        raise TypeError(
            "Transcripts must be a list with a string for each sequence, got "
            f"{type(transcripts).__name__}."
        )
    found: list[list[str]] = []
    for transcript in transcripts:
        try:
            found.append(lexicon.words_of(transcript))
        except UnknownWordError as error:
            raise UnknownWordError(error.words, len(found)) from None
    return found


def fewest_frames(words: Sequence[str], lexicon: Lexicon, models: PhoneModels) -> int:
    """The length of the shortest path through a transcript's graph."""
    said = [lexicon[word] for word in words] or [((lexicon.phones[0],),)]
    return sum(min(sum(len(models.columns(p)) for p in way) for way in ways) for ways in said)


def transcript_graph(
    transcripts: Transcripts, lexicon: Lexicon, models: PhoneModels, *, silence_prob: float = 0.5
) -> Graph:
    """Return a graph for each transcript, of all the ways in which it can be spoken.

    A word's pronunciations are equally likely. A transcript with no words is silence.

    Args:
        transcripts: For each row, a string or a list of words. See ``Lexicon.words_of``.
        lexicon: The pronunciations, and the silence phone.
        models: The states of each phone.
        silence_prob: The probability of silence before, between and after the words.
    """
    pause, straight = silence_weights(lexicon.silence, silence_prob)
    silence = [models._place(lexicon.silence or "")] if pause > -math.inf else []
    networks, names = [], dict[str, int]()
    for words in read_transcripts(transcripts, lexicon):
        network, exits = Network(), [(-1, 0.0)]
        for word in words:
            exits, onward = _pause(network, exits, silence, pause, straight), []
            for phones in (ways := lexicon[word]):
                first, last = network.add(
                    [*map(models._place, phones)], names.setdefault(word, len(names))
                )
                _join(network, exits, first, -math.log(len(ways)))
                onward.append((last, 0.0))
            exits = onward
        exits = _pause(network, exits, silence, pause, straight)
        network.final = {node: weight for node, weight in exits if node >= 0}
        networks.append(network)
    return expand(networks, models, list(names))


def _join(network: Network, exits: list[tuple[int, float]], node: int, more: float) -> None:
    """Lead from each of ``exits``, of which -1 is the start, to ``node``."""
    for source, weight in exits:
        if source < 0:
            network.initial[node] = weight + more
        else:
            network.edges.append((source, node, weight + more))


def _pause(
    network: Network,
    exits: list[tuple[int, float]],
    silence: list[int],
    pause: float,
    straight: float,
) -> list[tuple[int, float]]:
    """The exits after an optional silence."""
    if not silence:
        return exits
    node = network.add(silence, -1)[0]
    _join(network, exits, node, pause)
    return [*((source, weight + straight) for source, weight in exits), (node, 0.0)]

"""The layer that learns from transcripts, aligns them, and recognises words."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchseq._core.calling import call, prepare_input
from torchseq._core.checks import check_count
from torchseq._core.emitting import draw_frames
from torchseq._core.parts import Part, parameter_dtype
from torchseq._core.tables import ProbabilityTable
from torchseq.graphs import Alignment, Graph, LanguageModel, Lexicon, PhoneModels
from torchseq.graphs.loops import loop_words, within_lexicon, word_loop
from torchseq.graphs.pairs import count_pairs, phone_loop, weigh_pairs
from torchseq.graphs.phones import silence_weights
from torchseq.graphs.transcripts import read_transcripts, transcript_graph
from torchseq.inference import GraphPosterior
from torchseq.inference.graph import check_beam
from torchseq.kernels.backends import Backend
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.context import Context
from torchseq.layers.scored import ScoredLayer
from torchseq.layers.start import join_sequences

_START_FRAMES = 5000


class _PhonePairs(Part):
    """A phone bigram, which is counted once and never trained."""

    log_probs: Tensor

    def __init__(self, phones: int, dtype: torch.dtype) -> None:
        super().__init__()
        even = torch.full((phones + 1, phones + 1), -math.log(phones + 1), dtype=dtype)
        self.register_buffer("log_probs", even)
        self._await_data("log_probs")

    def initialize(self, counts: Tensor) -> None:
        counts = counts + 1 / len(counts)
        self._set("log_probs", (counts / counts.sum(1, keepdim=True)).log())

    def _is_frozen(self, name: str) -> bool:
        return False


class PhoneHMM(ScoredLayer):
    """Left-to-right phone models, joined into a different graph for each transcript.

    Its ``labels`` are transcripts, a string for each row, and with them it scores log p(x | words).
    Without them the graph is the loop of all words. The states in its results are the graph's, and
    ``align`` and ``transcribe`` give words and phones instead.

    Args:
        lexicon: The pronunciations, and the silence phone.
        models: The states of each phone, C in all, and the probability of staying to start from.
        emission: Any module from ``[B, T, ...]`` to log scores ``[B, T, C]``, as for ``HMM``.
        front: A module that turns ``x`` into what the emission reads, frame for frame.
        language_model, lm_scale, word_penalty, silence_prob: As for ``word_loop``.
        beam: The beam in the loop, but not for training. See ``GraphPosterior``.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, observations and scores.

    The settings from ``language_model`` to ``beam`` are attributes, and may be changed. Like the
    lexicon, they are no part of a state dict.

    Attributes:
        emission, front: The parts that were given.
        transition: A table ``[C, 2]``: the probability of staying in each state, and of leaving.
    """

    _chain_parts = ("transition",)

    def __init__(
        self,
        lexicon: Lexicon,
        models: PhoneModels,
        emission: nn.Module | None = None,
        *,
        front: nn.Module | None = None,
        language_model: LanguageModel | None = None,
        lm_scale: float = 1.0,
        word_penalty: float = 0.0,
        silence_prob: float = 0.5,
        beam: float | None = None,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        if not isinstance(lexicon, Lexicon) or not isinstance(models, PhoneModels):
            raise TypeError(
                "PhoneHMM takes a Lexicon and then PhoneModels, from torchseq.graphs, got "
                f"{type(lexicon).__name__} and {type(models).__name__}."
            )
        super().__init__(models.num_columns, emission, backend, validate)
        for phone in lexicon.phones:
            models.columns(phone)
        silence_weights(lexicon.silence, silence_prob)
        check_beam(beam)
        self.lexicon, self.models, self.front = lexicon, models, front
        self.language_model, self.lm_scale, self.beam = language_model, lm_scale, beam
        self.word_penalty, self.silence_prob = word_penalty, silence_prob
        stay, dtype = models.stay or 0.5, parameter_dtype(emission)
        moves = torch.tensor([stay, 1 - stay], dtype=torch.float64).repeat(self.num_states, 1)
        self.transition = ProbabilityTable(moves, True, dtype)
        self.phone_pairs = _PhonePairs(len(models.phones), dtype)
        self._kept: dict[str, tuple[tuple, Any]] = {}

    def posterior(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        beam: float | None = None,
    ) -> GraphPosterior:
        """Run the emission once, and return the distribution of paths.

        Args:
            x: Observations ``[B, T, ...]``, or log scores ``[B, T, C]`` if there is no emission.
            lengths: ``[B]``, or None if there is no padding.
            inputs: ``[B, T, ...]``, if the emission's ``forward`` names them.
            labels: A transcript for each row, or None for the loop of all words.
            beam: For this query. By default a transcript has none, and the loop has the layer's.
        """
        context = self._read(x, lengths, inputs)
        graph = self._graph(labels, len(context.lengths))
        beam = self.beam if beam is None and labels is None else beam
        return self._over(graph, self._scores(context), context.lengths, beam)

    @torch.no_grad()
    def align(
        self, x: Tensor, lengths: Any = None, *, labels: Sequence[Any], **options: Any
    ) -> list[Alignment | None]:
        """Return where each row's words and phones lie, or None for a row that has no path.

        The arguments are those of ``posterior``. A long recording needs a ``beam``.
        """
        return self.posterior(x, lengths, labels=labels, **options).alignments()

    @torch.no_grad()
    def transcribe(self, x: Tensor, lengths: Any = None, **options: Any) -> list[Alignment | None]:
        """Return each row's likeliest words, as ``align`` does. Its ``text`` joins them."""
        return self.posterior(x, lengths, **options).alignments()

    def e_step(
        self,
        x: Tensor,
        lengths: Any = None,
        *,
        inputs: Any = None,
        labels: Any = None,
        viterbi: bool = False,
    ) -> Expectation:
        """Return one batch's statistics: over the posterior, or with ``viterbi`` its best path."""
        return self._expect(self._read(x, lengths, inputs), labels, viterbi)

    @torch.no_grad()
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        inputs: Sequence[Any] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        """Give what has no values a *flat start*, in which all states begin from the same frames.

        Args:
            sequences: Unpadded observations, each ``[T, ...]``.
            labels: Their transcripts, in which the pairs of phones are counted for MMI.
            inputs: Not used.
            generator: The source of randomness.
        """
        if self.phone_pairs.needs_data():
            texts = [own for own in labels or () if isinstance(own, str | list | tuple)]
            words = read_transcripts(texts, self.lexicon)
            counts = count_pairs(words, self.lexicon, self.models, self.silence_prob)
            self.phone_pairs.initialize(counts)
        if self.needs_data() and (start := getattr(self.emission, "initialize", None)):
            joined, firsts, _ = join_sequences(sequences, None, 0, self._device(), False)
            rows = joined.tensor_split(firsts.nonzero()[1:, 0].cpu())
            frames = torch.cat([self._heard(row[None], None)[0] for row in rows])
            frames = frames[:: math.ceil(len(frames) / _START_FRAMES)]
            weights = torch.ones(len(frames), self.num_states, device=frames.device)
            call(start, frames, weights / self.num_states, generator=generator)

    @torch.no_grad()
    def sample(
        self,
        batch_size: int,
        length: int,
        *,
        labels: Any = None,
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Draw paths through the loop, or through transcripts, and what the emission gives there.

        Returns:
            ``states`` of shape ``[batch_size, length]`` and ``observations`` of shape
            ``[batch_size, length, ...]``, as they would come out of any ``front``.
        """
        shape = check_count("batch_size", batch_size, 0), check_count("length", length, 0)
        graph, moves = self._graph(labels, batch_size), self.transition()
        scores = {"transition": moves, "emission": moves.new_zeros(*shape, self.num_states)}
        prior = self._over(graph, scores, None)
        if prior.log_likelihood().isneginf().any():
            raise ValueError(f"The model allows no sequence of length {length}.")
        states = prior.ffbs(generator=generator)[0]
        drawn = draw_frames(self.emission, graph.columns_of(states), generator=generator)
        return Sample(states, drawn)

    def extra_repr(self) -> str:
        return f"{self.lexicon}, {self.models}"

    def _read(self, x: Any, lengths: Any, inputs: Any) -> Context:
        context = super()._read(x, lengths, inputs)
        return context._replace(x=self._heard(context.x, context.lengths))

    def _heard(self, x: Any, lengths: Tensor | None) -> Tensor:
        if self.front is None:
            return x
        lengths = torch.tensor([x.shape[1]], device=x.device) if lengths is None else lengths
        found = call(self.front, prepare_input(self.front, x, lengths), lengths=lengths)
        if found.shape[:2] != x.shape[:2]:
            raise ValueError(
                f"front must keep the batch and the frames, {list(x.shape[:2])}, "
                f"got {list(found.shape)}."
            )
        return found

    def _parameters_behind(self, name: str) -> Iterable[nn.Parameter]:
        front = self.front.parameters() if name == "emission" and self.front is not None else ()
        return itertools.chain(super()._parameters_behind(name), front)

    def _keep(self, name: str, make: Callable[[], Any]) -> Any:
        """What ``make`` gave, as long as the settings stay as they are."""
        objects = self.lexicon, self.models, self.language_model
        key = (*objects, self.lm_scale, self.word_penalty, self.silence_prob, self._device())
        if name not in self._kept or self._kept[name][0] != key:
            with torch.inference_mode(False):  # Autograd may want to save its tensors.
                self._kept[name] = key, make()
        return self._kept[name][1]

    def _language(self) -> LanguageModel:
        return self._keep("language", lambda: within_lexicon(self.language_model, self.lexicon))

    def _has_loop(self) -> bool:
        """Whether the words are few enough for one."""

        def fits() -> bool:
            try:
                return bool(loop_words(self._language(), self.lexicon))
            except ValueError:
                return False

        return self._keep("fits", fits)

    def _graph(self, labels: Any, rows: int) -> Graph:
        """It has all the weights but those of staying and leaving."""
        bare, pause = self.models._unweighted(), {"silence_prob": self.silence_prob}
        if labels is None:
            given: Any = self.lexicon, bare, self.language_model
            weights: Any = {"lm_scale": self.lm_scale, "word_penalty": self.word_penalty, **pause}
            return self._keep("loop", lambda: word_loop(*given, **weights).to(self._device()))
        graph = transcript_graph(labels, self.lexicon, bare, **pause)
        if len(labels) != rows:
            raise ValueError(f"There are {rows} sequences, but {len(labels)} transcripts.")
        return graph.to(self._device())

    def _over(
        self, graph: Graph, scores: dict[str, Tensor], lengths: Any, beam: float | None = None
    ) -> GraphPosterior:
        moves, columns = scores["transition"], graph.columns.clamp(min=0)
        leaves = (graph.sources != graph.targets).long()
        graph = graph.with_weights(
            graph.log_weights + moves[columns.gather(1, graph.sources.clamp(min=0)), leaves],
            log_final=graph.log_final + moves[columns, 1],
        )
        options: Any = {"beam": beam, "backend": self.backend, "validate": self.validate}
        return GraphPosterior(graph, scores["emission"], lengths, **options)

    def _labelled(self, scores: dict[str, Tensor], lengths: Tensor, labels: Any) -> GraphPosterior:
        return self._over(self._graph(labels, len(lengths)), scores, lengths)

    def _best_states(self, context: Context, labels: Any) -> Tensor:
        posterior = self._labelled(self._scores(context), context.lengths, labels)
        return posterior.graph.columns_of(posterior.viterbi().states)

    def _emission_counts(self, posterior: Any) -> Tensor:
        return posterior.column_probs()

    def _transcript_score(
        self, objective: str, x: Tensor, lengths: Any, labels: Any, **options: Any
    ) -> tuple[Tensor, GraphPosterior]:
        context = self._read(x, lengths, options.get("inputs"))
        lengths, graph = context.lengths, self._graph(labels, len(context.lengths))
        scores, rivals = self._scores(context), None
        if objective == "mmi":
            bare, table = self.models._unweighted(), self.phone_pairs.log_probs
            loop = self._keep("phones", lambda: phone_loop(bare).to(self._device()))
            graph, rivals = weigh_pairs(graph, table), weigh_pairs(loop, table)
        elif objective == "conditional":
            rivals = self._graph(None, 0)
            graph = graph.with_weights(log_final=graph.log_final + self._word_weights(labels))
        spoken = self._over(graph, scores, lengths)
        if rivals is None:
            return spoken.log_likelihood(), spoken
        total = self._over(rivals, scores, lengths)._total(None)
        return spoken._ratio(spoken._total(None), total), spoken

    def _word_weights(self, labels: Any) -> Tensor:
        """``[B, 1]``: what the loop gives each transcript's words."""
        found = []
        for words in read_transcripts(labels, self.lexicon):
            score = self._language().log_prob(words)
            scaled = self.lm_scale * score - self.word_penalty * len(words)
            found.append([scaled if score > -math.inf else score])
        return torch.tensor(found, dtype=self._dtype(), device=self._device())

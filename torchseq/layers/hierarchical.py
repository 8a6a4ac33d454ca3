"""The hierarchical hidden Markov layer."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchseq._core.checks import as_tensor, check_count, is_integer, refuse
from torchseq._core.composite import Composite, set_prior
from torchseq._core.parts import Statistics, parameter_dtype, widen
from torchseq._core.tables import ProbabilityTable, given_or_random
from torchseq.emissions import Shared
from torchseq.inference import HMMPosterior
from torchseq.inference.sparse import FEWEST_STATES, Arcs, find_arcs, hmm_posterior
from torchseq.kernels.backends import Backend
from torchseq.layers.discrete import MappedLayer
from torchseq.layers.numbering import Moves

MOST_STATES, MOST_LEVELS = 4096, 32


class SubModel(Composite):
    """A chain whose states each emit a frame, or call another sub-model and wait until it ends.

    One that several states call has a single set of parameters.

    Args:
        states: For each of its K states, the emission's state that it produces, or a ``SubModel``.
        initial: Probabilities ``[K]``.
        transition: Probabilities ``[K, K + 1]``, indexed ``[from, to]``. The last column is the end
            state, which gives control back to the caller.

    Zeros stay zero. Probabilities that are left out start at random.

    Attributes:
        states: As given.
        initial, transition: The tables, whose ``probs`` are the probabilities.
    """

    def __init__(self, states: Sequence[Any], initial: Any = None, transition: Any = None) -> None:
        super().__init__()
        states = states.tolist() if hasattr(states, "tolist") else states
        if not isinstance(states, Sequence) or not states:
            raise TypeError("states must be a list of the emission's states and of SubModels.")
        self.states: tuple[Any, ...] = tuple(
            own if isinstance(own, SubModel) else check_count("A production state", own, 0)
            for own in states
        )
        size, dtype = len(self.states), parameter_dtype(initial, transition)
        self.initial = given_or_random("initial", initial, (size,), dtype)
        self.transition = given_or_random("transition", transition, (size, size + 1), dtype)
        inner = [own for own in self.states if isinstance(own, SubModel)]
        self._levels: int = 1 + max((own._levels for own in inner), default=0)
        self._stacks: int = size - len(inner) + sum(own._stacks for own in inner)
        if self._levels > MOST_LEVELS:
            raise ValueError(f"Sub-models may be {MOST_LEVELS} levels deep, got {self._levels}.")

    def extra_repr(self) -> str:
        return ", ".join("SubModel" if isinstance(s, SubModel) else str(s) for s in self.states)


class Parses(NamedTuple):
    """Paths through a hierarchy of D levels, of which the top is level 0."""

    stacks: Tensor
    """``[..., T, D]``: the state at each level, and -1 below the one that emits, and in padding."""
    starts: Tensor
    """``[..., T, D]``: whether the level's state was entered at this frame, even if from itself."""
    productions: Tensor
    """``[..., T]``: the emission's state, and -1 in padding."""


class Tables(Composite):
    """Each sub-model once. Calling it returns all their log-probabilities, end to end."""

    def __init__(self, root: SubModel) -> None:
        super().__init__()
        found = [root]
        for model in found:
            found += dict.fromkeys(
                s for s in model.states if isinstance(s, SubModel) and s not in found
            )
        for place, model in enumerate(found):
            self.add_module(str(place), model)

    def forward(self) -> Tensor:
        """Return them, and then 0 and -inf."""
        logs = torch.cat([own().flatten() for own in self.tables().values()])
        return pad(pad(logs, (0, 1)), (0, 1), value=-math.inf)

    def tables(self) -> dict[str, ProbabilityTable]:
        """By their path."""
        return {
            name: own for name, own in self.named_modules() if isinstance(own, ProbabilityTable)
        }

    def statistics(self, counts: Tensor) -> Statistics:
        """Hand each table its share of the expected ``counts``."""
        tables = self.tables().items()
        shares = widen(counts)[:-2].split([own.logits.numel() for _, own in tables])
        pairs = zip(tables, shares, strict=True)
        return {f"{name}.counts": own.view_as(table.logits) for (name, table), own in pairs}

    def set_prior(self, *priors: Any) -> None:
        """Put a ``Dirichlet`` of one concentration on every table."""
        for name, table in self.tables().items():
            set_prior(name, table, priors)

    def places(self) -> dict[ProbabilityTable, Tensor]:
        """Where each table's entries are in the result of ``forward``."""
        tables = list(self.tables().values())
        sizes = [own.logits.numel() for own in tables]
        pairs = zip(tables, torch.arange(sum(sizes), device="cpu").split(sizes), strict=True)
        return {table: own.view(table.logits.shape) for table, own in pairs}


Stack = tuple[tuple[SubModel, int], ...]


def _stacks(model: SubModel, above: Stack = ()) -> Iterator[Stack]:
    """Every way down to a production state."""
    for place, state in enumerate(model.states):
        stack = (*above, (model, place))
        yield from _stacks(state, stack) if isinstance(state, SubModel) else [stack]


def _may_enter(stack: Stack, level: int) -> bool:
    """Whether a step at ``level``, or the sequence's start, can lead to ``stack``."""
    model, place = stack[level]
    begins = not level and bool(model.initial.allowed[place])
    stepped = bool(model.transition.allowed[:, place].any())
    return (begins or stepped) and all(own.initial.allowed[at] for own, at in stack[level + 1 :])


class HierarchicalHMM(MappedLayer):
    """An HMM whose states may be HMMs (Fine, Singer and Tishby, 1998), in time linear in T.

    It runs as an HMM over N states, each a stack of states with the level at which the chain
    stepped into it. So each path is one parse, which ``parse`` spells out, and the verbs are an
    ``HMM``'s. N may be 4,096. Calling it returns each sequence's log-likelihood, ``[B]``.

    Args:
        root: The top ``SubModel``.
        emission: As for ``HMM``, over the production states. With None, ``x`` is their scores.
        complete: Whether a sequence stops just when every level ends. Otherwise it is cut off.
        backend: ``"numba"``, ``"triton"``, ``"torch"``, or ``"auto"`` to choose by the device.
        validate: Whether to check the values of lengths, labels, observations and scores.

    Attributes:
        num_states: N.
        emission, transition: The parts. The second holds the sub-models.
    """

    _chain_parts = ("transition",)
    _paths: Tensor
    _levels: Tensor
    _productions: Tensor
    _owners: Tensor
    _entries: Tensor
    _exits: Tensor
    _steps: Tensor
    _firsts: Tensor

    def __init__(
        self,
        root: SubModel,
        emission: nn.Module | None = None,
        *,
        complete: bool = True,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        if not isinstance(root, SubModel):
            raise TypeError(f"root must be a SubModel, got {type(root).__name__}.")
        stacks = list(_stacks(root)) if root._stacks <= MOST_STATES else []
        states = [
            (i, n) for i, own in enumerate(stacks) for n in range(len(own)) if _may_enter(own, n)
        ]
        if not stacks or len(states) > MOST_STATES:
            raise ValueError(
                f"The hierarchy unfolds into {len(states) or root._stacks:,} or more states, but "
                f"there may be {MOST_STATES:,}. For words over phones, use torchseq.graphs."
            )
        productions = [own[-1][0].states[own[-1][1]] for own in stacks]
        size = getattr(emission, "num_states", max(productions) + 1)
        if size <= max(productions):
            raise ValueError(
                f"A sub-model produces state {max(productions)}, but the emission has {size}."
            )
        super().__init__(len(states), emission, backend, validate, size)
        self.transition, self.complete = Tables(root), complete
        if parameter_dtype(emission, self.transition) == torch.float64:
            self.transition.double()
        for name, value in self._unfold(stacks, states, productions).items():
            self.register_buffer(name, value, persistent=False)
        self._arcs: Arcs | None = None
        if self.num_states >= FEWEST_STATES:
            closed = torch.cat(
                [t.allowed.flatten() for t in self.transition.tables().values()]
            ).log()
            self._allowed = self._chain(pad(pad(closed, (0, 1)), (0, 1), value=-math.inf))[1] == 0

    @property
    def root(self) -> SubModel:
        """The top sub-model."""
        return self.transition.get_submodule("0")  # type: ignore[return-value]

    @property
    def transition_matrix(self) -> Tensor:
        """``[N, N]``. What a row lacks of 1 is the probability that the root ends."""
        return self._chain(self.transition())[1].exp()

    def parse(self, states: Any = None) -> Parses:
        """Return what ``states``, ``[..., T]``, stand for. By default they are all N, in order."""
        every = torch.arange(self.num_states, device=self._owners.device)
        states = every if states is None else as_tensor("states", states).to(every.device)
        if not is_integer(states):
            raise TypeError(f"states must hold integers, got {states.dtype}.")
        bad = torch.atleast_1d((states < -1) | (states >= self.num_states))
        refuse("states", torch.atleast_1d(states), bad, f"from -1 to {self.num_states - 1}")
        states = states.long()
        stacks = self._paths[self._owners[states]].masked_fill(states[..., None] < 0, -1)
        deeper = torch.arange(stacks.shape[-1], device=every.device) >= self._levels[states, None]
        return Parses(stacks, deeper & (stacks >= 0), self._emitting(states))

    if TYPE_CHECKING:

        def posterior(self, x: Tensor, lengths: Any = None, **options: Any) -> HMMPosterior:
            """See ``DiscreteLayer.posterior``."""

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, complete={self.complete}"

    def _unfold(
        self, stacks: list[Stack], states: list[tuple[int, int]], productions: list[int]
    ) -> dict[str, Tensor]:
        """For each score of the flat chain, the places of the log-probabilities that make it."""
        places, depth = self.transition.places(), self.root._levels
        zero = sum(own.numel() for own in places.values())

        def table(entry: Any, blank: int) -> Tensor:
            rows = ([int(entry(*own)) for own in stack] for stack in stacks)
            return torch.tensor([own + [blank] * (depth - len(own)) for own in rows], device="cpu")

        paths = table(lambda model, at: at, -1)
        entries = table(lambda model, at: places[model.initial][at], zero)
        rows = table(lambda model, at: places[model.transition][at, 0], zero)
        owners, levels = torch.tensor(states, device="cpu").T
        # A step at a level needs both stacks to agree above it.
        callers = torch.stack(
            [pad(paths[:, :n], (1, 0)).unique(dim=0, return_inverse=True)[1] for n in range(depth)],
            1,
        )
        steps = rows[:, levels] + paths[owners, levels]
        below = torch.arange(depth, device="cpu") > levels[:, None]
        return {
            "_paths": paths,
            "_levels": levels,
            "_owners": owners,
            "_productions": torch.tensor(productions, device="cpu")[owners],
            "_entries": entries[owners].where(below, zero),
            "_firsts": entries[owners, 0].where(levels == 0, zero + 1),
            "_exits": table(lambda model, at: places[model.transition][at, -1], zero),
            "_steps": steps.where(callers[:, levels] == callers[owners, levels], zero + 1),
        }

    def _chain(self, logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The initial, transition and final scores."""
        entering = logs[self._entries].sum(1)
        # Column n is for ending level n and all below it.
        leaving = pad(logs[self._exits], (0, 1)).flip(1).cumsum(1).flip(1)
        steps = leaving[:, self._levels + 1] + logs[self._steps] + entering
        return logs[self._firsts] + entering, steps[self._owners], leaving[self._owners, 0]

    def _posterior(self, scores: dict[str, Tensor], lengths: Tensor | None) -> HMMPosterior:
        initial, transition, final = self._chain(scores["transition"])
        index = None
        if self.num_states >= FEWEST_STATES and not transition.is_meta:
            self._arcs = find_arcs(self._allowed.to(transition.device), self._arcs)
            index = self._arcs.listed
        return hmm_posterior(
            index,
            initial,
            transition,
            self._spread(scores["emission"]),
            lengths,
            log_final=final if self.complete else None,
            backend=self.backend,
            validate=self.validate,
        )

    def _emitters(self) -> Tensor:
        return self._productions

    def _emitting(self, states: Tensor, firsts: Tensor | None = None) -> Tensor:
        return self._productions[states].masked_fill(states < 0, -1)

    def _aligned_emission(self) -> Any:
        whole = len(self._productions.unique()) == self._emission_size
        return Shared(self.emission, self._productions) if whole and self.emission else None

    def _moves(self) -> Moves:
        initial, transition, _ = self._chain(self.transition())
        return Moves(initial.exp(), transition.exp())

    def _initialize_chain(self, states: Tensor, firsts: Tensor, starts: Tensor) -> None:
        """A first alignment says nothing of the levels, so the tables keep their random values."""
        for table in self.transition.tables().values():
            table._set("logits", table.logits)

"""The dynamic Bayesian network layer."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchseq._core.checks import as_batch, as_lengths, as_tensor, check_choice, check_count
from torchseq._core.parts import Statistics, prior_density
from torchseq._core.sampling import draw_seed
from torchseq.inference import BoyenKoller, DBNPosterior, Exact, FactoredParticle, Particle
from torchseq.inference.approximate.filtering import Method
from torchseq.inference.approximate.posterior import is_random
from torchseq.inference.dynamic.network import Evidence, Family, Network, read_evidence
from torchseq.inference.dynamic.process import ADVICE
from torchseq.inference.junction.cliques import MEMORY_LIMIT, Budget, Names, check_limit
from torchseq.inference.junction.potential import Values, as_names
from torchseq.kernels.backends import BACKEND_NAMES, Backend
from torchseq.layers.base import Expectation, Sample
from torchseq.layers.context import Context
from torchseq.layers.dbn import drawing, learning
from torchseq.layers.dbn.nodes import Emission, Node, Static, at_least_a_frame
from torchseq.layers.dbn.start import start_from_data
from torchseq.layers.dbn.stream import NetworkStream
from torchseq.layers.dbn.structure import order_of, read_slices
from torchseq.layers.methods import MethodLayer


class DBN(MethodLayer):
    """A dynamic Bayesian network. Calling it returns each sequence's log-likelihood, ``[B]``.

    Its observations ``x`` are a dict from any nodes to states ``[B, T]`` or vectors ``[B, T, n]``,
    or one tensor ``[B, T, D]`` of the ``observed`` nodes side by side, as training takes. NaN is
    missing. Every query also takes the keywords of ``posterior``.

    Args:
        first: By name, every node of the first slice, from ``torchseq.nodes``.
        later: The nodes that differ in all later slices, where a parent may be ``"name[t-1]"``.
            The others keep their distribution, and its parameters.
        observed: The nodes in a tensor ``x``, in order. By default, those with no children.
        method: From ``torchseq.inference``: ``Exact()``, the default, ``BoyenKoller``,
            ``Particle`` or ``FactoredParticle``.
        memory_limit: The most bytes for one table over a batch. A larger one is refused.
        backend: For a flattened network: ``"numba"``, ``"triton"``, ``"torch"`` or ``"auto"``.
        validate: Whether to check the values of lengths, observations and scores.

    Attributes:
        first, later: The nodes by name. ``node.requires_grad_(False)`` freezes one.
    """

    _methods: tuple[type, ...] = (Exact, BoyenKoller, Particle, FactoredParticle)
    _stacked = False

    def __init__(
        self,
        first: Mapping[str, Node],
        later: Mapping[str, Node] | None = None,
        *,
        observed: Sequence[str] | None = None,
        method: Method | None = None,
        memory_limit: float = MEMORY_LIMIT,
        backend: Backend = "auto",
        validate: bool = True,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKEND_NAMES)
        self.backend, self.validate, self.memory_limit = (
            backend,
            validate,
            check_limit(memory_limit),
        )
        self.first, self.later = read_slices(first, {} if later is None else later, memory_limit)
        self.observed: Names = () if observed is None else as_names("observed", observed)
        network = self._network()
        network.require("observed", self.observed)
        if observed is None:
            self.observed = tuple(name for name in self.first if name in network.leaves)
        self.method = self._chosen(Exact() if method is None else method)

    @property
    def _is_exact(self) -> bool:  # type: ignore[override]
        return isinstance(self.method, Exact)

    def posterior(
        self,
        x: Any,
        lengths: Any = None,
        *,
        nodes: Sequence[str] | None = None,
        method: Method | None = None,
        labels: Any = None,
        generator: torch.Generator | None = None,
    ) -> DBNPosterior:
        """Run any emissions once, and return the distribution of the nodes.

        Args:
            x: A dict by node, or a tensor ``[B, T, D]``, or ``[B, T]`` if D is 1.
            lengths: ``[B]``, or None if there is no padding.
            nodes: Those that results cover. By default all, but observed ones with no children.
            method: By default it is the layer's own.
            labels: More values of nodes, as ``DBNPosterior.given`` takes.
            generator: The source of a method's random numbers. All queries share one draw.
        """
        given, lengths, frames = self._by_node(x, lengths)
        network, method = self._network(), self._chosen(method)
        evidence = read_evidence(network, "x", given, lengths, frames)
        query = self._query(network, given, nodes)
        seed = draw_seed(generator) if is_random(method) else None
        found = DBNPosterior(network, evidence, query, method, seed, frames)
        found = found if labels is None else found.given(labels)
        found._solution()  # What is too large is refused before any emission has made its scores.
        return dataclasses.replace(found, _evidence=self._scored(network, found._evidence, given))

    def forecast(self, x: Any, lengths: Any = None, *, horizon: int, **options: Any) -> Any:
        """Return the nodes at the ``horizon`` frames after each row's end, as ``filter`` does."""
        return self.posterior(x, lengths, **options).forecast(horizon)

    def predictive(self, *arguments: Any, **options: Any) -> Any:
        """Refuse, since a frame's nodes have no one ``torch.distributions`` object."""
        raise TypeError(
            f"{type(self).__name__} has no predictive. simulate draws the observations to come, "
            "and forecast gives their distribution if they are listed in nodes=."
        )

    @torch.no_grad()
    def simulate(
        self,
        x: Any,
        lengths: Any = None,
        *,
        horizon: int,
        num_samples: int = 1,
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Sample:
        """Draw how each row goes on: what ``sample`` returns, ``[S, B, horizon, ...]``."""
        posterior = self.posterior(x, lengths, generator=generator, **options)
        sizes = check_count("num_samples", num_samples, 0), check_count("horizon", horizon, 0)
        return drawing.simulate(self, posterior, self._by_node(x, lengths)[0], *sizes, generator)

    @torch.no_grad()
    def sample(
        self, batch_size: int, length: int, *, generator: torch.Generator | None = None
    ) -> Sample:
        """Draw sequences: hidden ``states`` by name, and ``observations``, ``[B, length, D]``."""
        shape = check_count("batch_size", batch_size, 0), check_count("length", length, 0)
        return drawing.sample(self, *shape, generator)

    def stream(
        self,
        batch_size: int = 1,
        lag: int = 0,
        *,
        nodes: Sequence[str] | None = None,
        method: Method | None = None,
        generator: torch.Generator | None = None,
    ) -> NetworkStream:
        """See ``Layer.stream`` and ``posterior``. Chunks hold only ``observed`` nodes."""
        query = self._query(self._network(), {}, nodes)
        return NetworkStream(self, batch_size, lag, query, self._chosen(method), generator)

    def viterbi_stream(self, batch_size: int = 1, max_delay: int | None = None) -> Any:
        """Refuse."""
        raise TypeError(f"{type(self).__name__} has no viterbi_stream. Its stream takes a lag.")

    def pack(self, values: Mapping[str, Any]) -> Tensor:
        """Return ``observed`` nodes side by side, ``[..., D]``, with NaN for any that are left out.

        Args:
            values: By name, states ``[...]`` or vectors ``[..., n]``: of a batch, or a sequence.
        """
        return self._packed(values, is_batch=False)

    def _packed(self, values: Mapping[str, Any], is_batch: bool) -> Tensor:
        widths, dtype = self._widths(), self._dtype()
        if not values or (extra := [name for name in values if name not in widths]):
            raise ValueError(
                f"Only the observed nodes, {', '.join(widths) or 'of which there are none'}, have "
                f"columns{f', not {extra[0]!r}' if values else ', and none is given'}."
            )
        found = {name: as_tensor(name, own) for name, own in values.items()}
        dtype = torch.float64 if torch.float64 in (own.dtype for own in found.values()) else dtype
        # A vector of one component may come without its axis, if another node shows the shape.
        shapes = [(own.shape[:-1] if self._is_vector(k) else own.shape) for k, own in found.items()]
        lead, like = max(shapes, key=len), next(iter(found.values()))
        lead, columns = like.shape[:2] if is_batch else lead, []
        for name, width in widths.items():
            own = found.get(name, like.new_full((*lead, width), math.nan, dtype=dtype))
            if own.shape != (*lead, width) and (own.shape, width) != (lead, 1):
                wanted = [*lead, *[width] * self._is_vector(name)]
                raise ValueError(f"{name} must have shape {wanted}, got {list(own.shape)}.")
            columns.append(own.to(dtype).reshape(*lead, width))
        return torch.cat(columns, -1)

    def unpack(self, x: Any) -> Values:
        """Undo ``pack``: by name, states ``[...]`` in its type, or vectors ``[..., n]``."""
        x, widths = as_tensor("x", x), self._widths()
        if not widths or x.shape[-1:] != (sum(widths.values()),):
            raise ValueError(
                f"x must have shape [batch, time, {sum(widths.values())}], with columns for the "
                f"observed nodes {widths}, got {list(x.shape)}. It may also be a dict by node."
            )
        pairs = zip(widths, x.split(list(widths.values()), -1), strict=True)
        return {name: own if self._is_vector(name) else own[..., 0] for name, own in pairs}

    def bic(self, x: Any, lengths: Any = None, **options: Any) -> float:
        """See ``Layer.bic``. A dict may only hold ``observed`` nodes."""
        x = self._packed(x, is_batch=True) if isinstance(x, Mapping) else x
        return super().bic(x, lengths, **options)

    @torch.no_grad()
    def initialize(
        self,
        sequences: Sequence[Any],
        labels: Sequence[Any] | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        """See ``Layer.initialize``. Sequences are ``[T, D]``, and labels ``[T, H]``.

        A hidden node first takes values from k-means on its children, or if it is continuous from
        their principal components. Each node is then fitted to those.
        """
        if self.needs_data():
            start_from_data(self, sequences, labels, generator)

    def e_step(
        self, x: Any, lengths: Any = None, *, labels: Any = None, viterbi: bool = False
    ) -> Expectation:
        """Return one batch's statistics under the layer's method, or along its best path."""
        return learning.expect(self, x, lengths, labels, viterbi)

    def sgd_statistics(self, x: Any, posterior: Any, *, inputs: Any = None) -> Statistics:
        """Return the statistics of emissions that need an M-step even under gradient descent."""
        return learning.under_sgd(self, x, posterior)

    @torch.no_grad()
    def log_prior(self, pseudocount: float = 0.0) -> float:
        """See ``Layer.log_prior``. An emission that nodes share counts once."""
        nodes = {path: node for node, path in learning.owners(self).items()}.values()
        return sum(own.log_prior(pseudocount) for own in nodes) + float(prior_density(self))

    def extra_repr(self) -> str:
        return f"observed={list(self.observed)}, method={self.method}"

    def _named_terms(self) -> dict[str, Any]:
        """A name is the node in later slices. ``"name[0]"`` is another one in the first."""
        found = {
            f"{name}[0]" if name in self.later else name: self.first[name] for name in self.first
        }
        found |= {name: self.later[name] for name in self.later}
        return {name: torch.nn.ModuleList([node]) for name, node in found.items()}

    def _holders_of_priors(self) -> dict[str, Any]:
        return self._named_terms()

    def _chosen(self, method: Any) -> Any:
        method = super()._chosen(method)
        if isinstance(method, Particle) and (
            method.moves or method.proposal not in ("bootstrap", "optimal")
        ):
            raise ValueError(
                "In a network, Particle takes no moves, and its proposal is 'bootstrap' for "
                "likelihood weighting or 'optimal' for the junction tree."
            )
        for name in (own for cluster in getattr(method, "clusters", ()) for own in cluster):
            check_choice("A node in clusters", name, list(self.first))
        return method

    def _is_vector(self, name: str) -> bool:
        return self.first[name]._continuous

    def _widths(self) -> dict[str, int]:
        return {n: self.first[n].size if self._is_vector(n) else 1 for n in self.observed}

    def _node(self, family: Family) -> Any:
        return (self.first if family.first else self.later)[family.name]

    def _network(self) -> Network:
        """Under the present parameters."""
        first, later = dict[str, Family](), dict[str, Family]()
        static = [name for name in self.first if isinstance(self.first[name], Static)]
        for name in self.first:
            node, stays = self.first[name], name not in self.later and name not in static
            first[name] = Family(name, node.parents, node._law(name), True, stays)
            later |= {name: first[name]} if stays else {}
        for name in self.later:
            node = self.later[name]
            # An emission's scores follow those of the first slice's.
            start = [math.prod(self.first[name]._sizes)] * isinstance(node, Emission)
            later[name] = Family(name, node.parents, node._law(name, *start), False, True)
        return Network(
            {name: self.first[name].size for name in self.first},
            frozenset(filter(self._is_vector, self.first)),
            tuple(first[name] for name in order_of(first)),
            tuple(later[name] for name in order_of(later) if name in later),
            tuple(static),
            self.observed,
            self._stacked,
            self._dtype(),
            self.backend,
            self.memory_limit,
            self.validate,
        )

    def _query(self, network: Network, given: Mapping[str, Any], nodes: Any) -> Names:
        emitted = {name for name in self.first if isinstance(self.first[name], Emission)}
        if nodes is None:
            hushed = emitted | network.leaves.intersection([*self.observed, *given])
            return tuple(name for name in self.first if name not in hushed)
        if self._stacked:
            raise TypeError(
                f"A {type(self).__name__} answers for all its chains, and takes no nodes."
            )
        network.require("nodes", names := as_names("nodes", nodes))
        if asked := emitted.intersection(names):
            raise TypeError(
                f"{min(asked)} is an Emission, which is only scored. simulate draws it."
            )
        return names

    def _by_node(self, x: Any, lengths: Any) -> tuple[Values, Tensor, int]:
        """The observations as they came, their lengths, and T."""
        if not isinstance(x, Mapping):
            context = self._read(x, lengths, None)
            return self.unpack(context.x), context.lengths, context.frames
        given = {name: as_tensor(name, own) for name, own in x.items()}
        name, like = next(iter(given.items()), ("x", torch.empty(0)))
        if like.dim() < 2:
            raise ValueError(
                f"{name} must have shape [batch, time, ...], got {list(like.shape)}. For one "
                "sequence, add a first axis."
            )
        lengths = as_lengths(lengths, len(like), like.shape[1], self._device(), self.validate)
        return given, lengths, like.shape[1]

    def _read(self, x: Any, lengths: Any, inputs: Any) -> Context:
        """With ``x`` as one tensor ``[B, T, D]``."""
        if inputs is not None:
            raise ValueError("A network takes no inputs. Make them an observed node with children.")
        x = self._packed(x, is_batch=True) if isinstance(x, Mapping) else x
        x, lengths = as_batch(x, lengths, self.validate)
        x = x[..., None] if x.dim() == 2 and sum(self._widths().values()) == 1 else x
        if x.dim() != 3:
            raise ValueError(
                f"x must have shape [batch, time, {sum(self._widths().values())}], got "
                f"{list(x.shape)}. For one sequence, pass x[None] to a query, or [x] to fit."
            )
        return Context(x, lengths.to(self._device()), x.shape[1], None)

    def _scored(self, network: Network, evidence: Evidence, given: Values) -> Evidence:
        """With each emission's scores in place of its values."""
        families = [f for f in network.families if isinstance(self._node(f), Emission)]
        families, scores = [own for own in families if own.name in given], dict[str, list[Tensor]]()
        budget = Budget(self.memory_limit, len(evidence.lengths) * evidence.frames, ADVICE)
        for family in families:
            budget.check(network.sizes_of(family.parents))
        for family in families:
            x = at_least_a_frame(given[family.name])
            found = self._node(family)._scores(family.name, x, evidence.lengths, self.validate)
            scores.setdefault(family.name, []).append(found)
        joined = {
            name: own[0] if len(own) == 1 else torch.cat(own, 2) for name, own in scores.items()
        }
        return evidence._replace(values=evidence.values | joined)

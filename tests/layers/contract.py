"""What every layer must do. A family's tests inherit from ``LayerContract`` and give ``build``."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchseq
from torchseq._core.parts import add_statistics

LENGTHS = [9, 0, 4, 1]


class BasicContract:
    """What holds even if inference is approximate."""

    def build(self, backend="auto"):
        """A small layer over real-valued frames, with random values, whose parts have M-steps."""
        raise NotImplementedError

    def build_unset(self):
        """The same layer, with nothing given."""
        raise NotImplementedError

    def batch(self, model):
        x = model.sample(len(LENGTHS), max(LENGTHS)).observations
        for row, length in enumerate(LENGTHS):
            x[row, length:] = math.nan if row % 2 else math.inf
        return x

    def test_each_row_is_as_if_alone(self, backend, float64):
        model = self.build(backend)
        x, parameters = self.batch(model), list(model.parameters())
        together = model(x, LENGTHS)
        alone = torch.cat([model(x[row, None, :length]) for row, length in enumerate(LENGTHS)])
        torch.testing.assert_close(together, alone)
        torch.testing.assert_close(
            torch.autograd.grad(together.sum(), parameters),
            torch.autograd.grad(alone.sum(), parameters),
        )

    def test_a_sequence_of_gaps_scores_zero(self, float64):
        model = self.build()
        assert model(self.batch(model) * math.nan).abs().max() < 1e-12

    def test_results_take_the_models_type(self):
        model = self.build()
        x = self.batch(model).double().numpy()
        assert model(x, np.array(LENGTHS)).dtype == torch.float32
        model.double()
        assert model(x.astype(np.float32), LENGTHS).dtype == torch.float64
        assert all(t.is_meta for t in model.to("meta").state_dict().values())

    def test_inference_mode(self):
        model = self.build()
        x = self.batch(model)
        expected = model.smooth(x, LENGTHS), model.e_step(x, LENGTHS).statistics
        with torch.inference_mode():
            found = model.smooth(x.clone(), LENGTHS), model.e_step(x.clone(), LENGTHS).statistics
        torch.testing.assert_close(found, expected)

    def test_the_m_step_does_not_depend_on_batching(self, float64):
        model = self.build()
        x, lengths = model.sample(6, 40).observations, torch.tensor([40, 3, 25, 0, 1, 33])
        results = []
        for batches in ([range(6)], [range(2), range(2, 6)], [[row] for row in range(5, -1, -1)]):
            trained, total = copy.deepcopy(model), {}
            for rows in map(list, batches):
                total = add_statistics(total, trained.e_step(x[rows], lengths[rows]).statistics)
            trained.m_step(total)
            results.append(trained.state_dict())
        torch.testing.assert_close(results[1], results[0], rtol=1e-9, atol=1e-9)
        torch.testing.assert_close(results[2], results[0], rtol=1e-9, atol=1e-9)

    def test_the_start_happens_once_and_never_over_loaded_values(self):
        x = self.build().sample(4, 30).observations
        started, loaded = self.build_unset(), self.build_unset()
        loaded.load_state_dict(self.build_unset().state_dict())
        assert started.needs_data()
        started.initialize(x)
        for model in (started, loaded, self.build()):
            before = copy.deepcopy(model.state_dict())
            assert not model.needs_data()
            model.initialize(x + 100)
            torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    def test_a_saved_model_scores_identically(self):
        model, fresh, file = self.build_unset(), self.build_unset(), io.BytesIO()
        x = self.build().sample(4, 30).observations
        torchseq.fit(model, x, max_epochs=3, progress=False)
        torch.save(model.state_dict(), file)
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        torch.testing.assert_close(
            (fresh(x), fresh.viterbi(x)), (model(x), model.viterbi(x)), rtol=0, atol=0
        )

    def test_sampling_follows_the_generator(self):
        model = self.build()
        first, second = (
            model.sample(3, 7, generator=torch.Generator().manual_seed(5)) for _ in "ab"
        )
        assert {own.shape[:2] for own in tree_leaves(first)} == {(3, 7)}
        torch.testing.assert_close(first, second, rtol=0, atol=0)
        assert model.sample(2, 0).observations.shape[:2] == (2, 0)
        assert model.sample(0, 2).observations.shape[:2] == (0, 2)


class LayerContract(BasicContract):
    em_options = ({}, {"pseudocount": 2.0}, {"viterbi": True, "pseudocount": 0.1})
    """The settings under which EM's objective cannot fall."""

    def pytest_generate_tests(self, metafunc):
        if metafunc.function.__name__ == "test_em_never_lowers_its_objective":
            metafunc.parametrize("options", self.em_options)

    def backends_of(self, posterior):
        return {posterior.backend}

    def test_verbs_are_the_posteriors(self, backend):
        model = self.build(backend)
        x = self.batch(model)
        posterior = model.posterior(x, LENGTHS)
        assert self.backends_of(posterior) == {backend}
        torch.testing.assert_close(model(x, LENGTHS), posterior.log_likelihood())
        for verb in ("log_likelihood", "filter", "smooth", "pairwise", "viterbi"):
            torch.testing.assert_close(getattr(model, verb)(x, LENGTHS), getattr(posterior, verb)())
        states = model.ffbs(x, LENGTHS, num_samples=3, generator=torch.Generator().manual_seed(1))
        again = posterior.ffbs(3, generator=torch.Generator().manual_seed(1))
        torch.testing.assert_close(states, again, rtol=0, atol=0)
        path = tree_map(lambda own: own[0], states)
        torch.testing.assert_close(model.log_prob(x, path, LENGTHS), posterior.log_prob(path))

    def test_em_never_lowers_its_objective(self, options, float64):
        x = self.build().sample(8, 60).observations
        x[torch.rand_like(x) < 0.1] = math.nan
        history = torchseq.fit(
            self.build_unset(), x, max_epochs=10, tolerance=0, batch_size=5, **options
        )
        assert np.diff(history.objective).min() > -1e-9
        assert history.objective[-1] > history.objective[0] + 0.1

    def test_sgd_reaches_what_em_does(self, float64):
        x = self.build().sample(8, 60).observations
        by_em = self.build_unset()
        by_em.initialize(x)
        by_sgd = copy.deepcopy(by_em)
        torchseq.fit(by_em, x, tolerance=1e-8, max_epochs=200, progress=False)
        torchseq.fit(by_sgd, x, method="sgd", lr=0.1, max_epochs=150, progress=False)
        assert by_sgd(x).sum().item() == pytest.approx(by_em(x).sum().item(), abs=0.5)

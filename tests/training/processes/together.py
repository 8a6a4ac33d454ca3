"""Cases that both processes of one group run. Each also makes the single-process result."""

import functools
import json
import os
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from pytorch_lightning import seed_everything
from pytorch_lightning.callbacks import BasePredictionWriter, LambdaCallback, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from torch import distributed, nn
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, RandomSampler

import torchseq
from tests.training.common import trainer, truth
from tests.training.processes.common import (
    assert_same,
    ddp,
    gaussian,
    hybrid,
    loader,
    outcome,
    sequences,
)
from torchseq import LinearGaussianSSM, SequenceError, TrainingWarning, priors
from torchseq.data import BucketBatchSampler, Sequences, collate
from torchseq.training import EM, SGD, StepwiseEM, VariationalBayes
from torchseq.training.predictions import WritePredictions

PLAIN = functools.partial(torch.optim.SGD, lr=0.1, momentum=0.5, weight_decay=0.01)


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def stream(items, batch_size=2):
    return DataLoader(Stream(items), batch_size, collate_fn=collate)


def rank():
    return int(os.environ["LOCAL_RANK"])


def train(make_trainer, make, *loaders, **settings):
    # The processes' own seeds must not matter.
    torch.manual_seed(rank() if make_trainer is ddp else 0)
    module, fitter = make(), make_trainer(**{"max_epochs": 2, **settings})
    fitter.fit(module, *loaders)
    figures = {k: v for k, v in fitter.callback_metrics.items() if k != "batch_loss"}
    return outcome(module), figures


def compare(make, shared, alone, validation=(), **settings):
    found, figures = train(ddp, make, shared, *validation, **settings)
    expected, expected_figures = train(trainer, make, alone, *validation, **settings)
    assert_same(found, expected)
    torch.testing.assert_close(figures, expected_figures)  # Lightning logs in float32.
    both = [None, None]
    distributed.all_gather_object(both, (found, figures))
    assert_same(*both, tolerance=0)
    return found[1]


def check_em_stops_where_one_process_does():
    x, states = sequences()
    held_out = loader(list(zip(x, states, strict=True))[:5])
    data = loader(x, shuffle=True)
    history = compare(lambda: EM(gaussian(), tolerance=0.01), data, data, [held_out], max_epochs=30)
    assert history["converged"]
    assert set(history["frames"]) == {sum(map(len, x))}


def check_the_other_closed_forms():
    data = loader(sequences(5)[0])
    compare(lambda: VariationalBayes(gaussian()), data, data)
    compare(lambda: EM(LinearGaussianSSM(1, 2).double()), data, data)
    compare(lambda: EM(truth().double().requires_grad_(False)), data, data)


def check_fewer_sequences_than_processes():
    data = loader([torch.cat(sequences()[0])])
    for make in (lambda: EM(gaussian()), lambda: SGD(hybrid()), lambda: StepwiseEM(gaussian())):
        compare(make, data, data, [data])


def check_steps_are_those_of_the_joint_batch():
    def with_priors():
        model = gaussian().set_priors(transition=priors.Dirichlet(3.0))
        model.initial.requires_grad_(False)
        return SGD(model, optimizer=PLAIN)

    def with_an_unused_parameter():
        model = hybrid()
        model.emission.network.unused = nn.Parameter(torch.ones(2).double())
        plateau = functools.partial(
            torch.optim.lr_scheduler.ReduceLROnPlateau,
            patience=0,
            threshold=9,
            threshold_mode="abs",
        )
        return SGD(model, optimizer=PLAIN, scheduler=plateau)

    search = functools.partial(torch.optim.LBFGS, max_iter=2, line_search_fn="strong_wolfe")
    x = sequences(9)[0]  # The last step has one sequence, and so one process has none.
    shared, alone = loader(x, 2, shuffle=True), loader(x, 4, shuffle=True)
    compare(with_priors, shared, alone, gradient_clip_val=0.1)
    compare(with_priors, shared, alone, accumulate_grad_batches=2)
    compare(with_an_unused_parameter, shared, alone, [loader(x[:3])], max_epochs=3)
    compare(lambda: EM(hybrid(), optimizer=PLAIN), shared, alone)
    compare(lambda: StepwiseEM(gaussian(), warmup=2), shared, alone)
    compare(lambda: SGD(gaussian(), optimizer=search), shared, alone, max_epochs=1)


def check_samplers():
    x = sequences(7)[0]
    data = Sequences(x)
    for batches in (
        {"batch_size": 2, "sampler": DistributedSampler(data, 2, rank())},
        {"batch_sampler": BucketBatchSampler(DistributedSampler(data, 2, rank()), 2)},
        {"batch_sampler": BucketBatchSampler(RandomSampler(data), 2), "num_workers": 1},
    ):
        shared = DataLoader(data, collate_fn=collate, **batches)
        compare(lambda: EM(truth().double()), shared, loader(x))


def check_shards_that_the_user_made():
    x = sequences(7)[0]
    for cut in (0, 5):
        own = (x[:cut], x[cut:])[rank()]
        for shard in (loader(own), stream(own)):
            settings = {"use_distributed_sampler": False}
            found = train(ddp, lambda: EM(truth().double()), shard, shard, **settings)[0]
            expected = train(trainer, lambda: EM(truth().double()), loader(x), loader(x))[0]
            assert_same(found, expected)
    x = x[:5]
    own = (x[:2] + x[4:], x[2:4])[rank()]
    compare(lambda: SGD(hybrid(), optimizer=PLAIN), stream(own), stream(x, 4))


def check_data_that_cannot_be_shared_is_refused():
    x = sequences()[0]
    for data, message in (
        (stream(x), "begin with the same batch"),
        (loader(x[rank() :]), "use_distributed_sampler=False"),
        (stream([]), "at least one frame"),
    ):
        with pytest.raises(ValueError, match=message):
            train(ddp, lambda: EM(gaussian()), data)
    with pytest.raises(TrainingWarning, match="begin with the same batch"):
        train(ddp, lambda: EM(gaussian()), loader(x), use_distributed_sampler=False)


def check_closed_form_em_does_not_talk_within_an_epoch():
    def exchanges(batch_size):
        counts = []
        group = distributed.group.WORLD
        note = LambdaCallback(
            on_train_batch_start=lambda *_: counts.append(group._get_sequence_number_for_group())
        )
        train(ddp, lambda: EM(gaussian()), loader(x, batch_size), max_epochs=1, callbacks=note)
        return torch.tensor(counts).diff().tolist()

    x = sequences()[0]
    assert exchanges(1) == [1] * 5  # That one is Lightning's, which passes on SIGTERM.


def check_an_error_reaches_both_processes():
    x = sequences()[0]
    x[2] = torch.full_like(x[2], torch.inf)
    bad, good = loader(x), loader(x[3:])
    saving = ModelCheckpoint("spoilt", every_n_train_steps=1)
    runs = [
        lambda: ddp(max_epochs=2).fit(EM(truth()), bad),
        lambda: ddp(max_epochs=2).fit(EM(gaussian()), bad),
        lambda: ddp(max_epochs=2).fit(SGD(truth()), bad),
        lambda: ddp(max_epochs=2).fit(StepwiseEM(truth()), bad),
        lambda: ddp(max_epochs=2).fit(EM(truth()), good, bad),
        lambda: ddp(max_steps=1).fit(EM(truth()), bad),
        lambda: ddp(enable_checkpointing=True, callbacks=saving).fit(EM(truth()), bad),
        lambda: ddp().test(EM(truth()), bad),
        lambda: ddp().predict(EM(truth()), bad),
    ]
    for run in runs:
        with pytest.raises(SequenceError, match="Sequence 2 "):
            run()
    assert not list(Path("spoilt").glob("*"))
    x[2] = torch.zeros(4, 3)
    with pytest.raises(ValueError, match="Only the first dimension"):
        ddp(max_epochs=2).fit(SGD(truth()), loader(x))


def check_testing_and_predicting():
    class Indices(BasePredictionWriter):
        def write_on_epoch_end(self, trainer, module, predictions, batch_indices):
            self.seen = [index for batch in batch_indices[0] for index in batch]

    x, states = sequences(7)
    pairs, module = list(zip(x, states, strict=True)), EM(truth().double())
    tests = [loader(pairs), loader(pairs[:1])]
    found, expected = (
        {k: v for part in make().test(module, tests, verbose=False) for k, v in part.items()}
        for make in (ddp, trainer)
    )
    assert found == pytest.approx(expected, rel=1e-6)
    for count, seen in (
        (7, [[0, 1, 4, 5], [2, 3, 6]]),
        (6, [[0, 1, 4], [2, 3, 5]]),
        (1, [[0], []]),
    ):
        data = DataLoader(x[:count], batch_size=2, collate_fn=collate, drop_last=True)
        indices = Indices("epoch")
        ddp(callbacks=[WritePredictions("both.jsonl"), indices]).predict(module, data)
        assert indices.seen == seen[rank()]
        records = [json.loads(line) for line in Path("both.jsonl").read_text().splitlines()]
        assert [(record["name"], record["states"]) for record in records] == [
            (str(index), module.model.viterbi(row[None]).states[0].tolist())
            for index, row in enumerate(x[:count])
        ]


def check_fit_with_restarts_and_a_global_seed():
    x = sequences()[0]
    found = []
    with mock.patch.dict(os.environ):
        for devices in (1, 2):
            seed_everything(3)
            model, options = gaussian(), {"devices": devices}
            history = torchseq.fit(
                model, x, restarts=2, max_epochs=2, progress=False, trainer_options=options
            )
            found.append((model.state_dict(), vars(history)))
    assert_same(*found)
    assert len(set(history.restarts)) == 2


def check_rank_0_alone_warns_and_draws():
    model = truth().double()
    model.emission.means.data[2] = 1e6
    logger = TensorBoardLogger("logs")
    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch("torchseq.training.pictures._figures", return_value={}) as draw,
    ):
        warnings.simplefilter("always", TrainingWarning)
        ddp(max_epochs=1, logger=logger).fit(EM(model), loader(sequences()[0]))
    assert sum("No counts" in str(w.message) for w in caught) == draw.call_count == 1 - rank()


def check_resuming_with_another_number_of_processes():
    data, held_out = loader(sequences()[0]), loader(sequences(2)[0])

    def run(make, saving=None, path=None):
        torch.manual_seed(0)
        module = EM(gaussian())
        fitter = make(max_epochs=2, enable_checkpointing=bool(saving), callbacks=saving)
        fitter.fit(module, data, held_out, ckpt_path=path, weights_only=True)
        return module.state_dict(), module.history.objective

    for index, when in enumerate(({"save_on_train_epoch_end": False}, {"every_n_train_steps": 1})):
        for first, second, steps in ((ddp, trainer, 3), (trainer, ddp, 6)):
            folder = f"{index}-{steps}-{rank() if first is trainer else 0}"
            expected = run(first, ModelCheckpoint(folder, "{step}", save_top_k=-1, **when))
            distributed.barrier()
            path = f"{index}-{steps}-0/step={steps}.ckpt"
            assert_same(run(second, path=path), expected)
    with pytest.raises(ValueError, match="within an epoch by 2 process"):
        run(trainer, path="1-3-0/step=4.ckpt")


def check_uneven_streams_resume():
    x = sequences(7)[0]
    data = stream((x[:1], x[1:])[rank()])
    saving = ModelCheckpoint("streams", "{step}", every_n_train_steps=1, save_top_k=-1)
    expected = train(ddp, lambda: EM(gaussian()), data, enable_checkpointing=True, callbacks=saving)
    for step in (2, 3, 4):
        module = EM(gaussian())
        ddp(max_epochs=2).fit(module, data, ckpt_path=f"streams/step={step}.ckpt")
        assert_same(outcome(module), expected[0], tolerance=0)

"""Batches of similar lengths."""

import itertools

import pytest
import torch
from pytorch_lightning.trainer.connectors.data_connector import _get_distributed_sampler
from pytorch_lightning.trainer.states import RunningStage
from pytorch_lightning.utilities.data import _update_dataloader
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, SequentialSampler

from torchseq.data import BucketBatchSampler, collate


def data(count):
    return [torch.zeros(length) for length in torch.randint(1, 200, (count,)).tolist()]


def padding(x, batches):
    padded = sum(len(batch) * max(len(x[index]) for index in batch) for batch in batches)
    return 1 - sum(len(x[index]) for batch in batches for index in batch) / padded


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("count", [3, 4, 64, 65, 131])
def test_the_same_sequences_as_a_plain_sampler_gives(count, drop_last):
    x = data(count)
    buckets = BucketBatchSampler(SequentialSampler(x), 4, drop_last)
    plain = BatchSampler(SequentialSampler(x), 4, drop_last)
    assert sorted(itertools.chain(*buckets)) == list(itertools.chain(*plain))
    assert list(map(len, buckets)) == list(map(len, plain))
    assert len(buckets) == len(list(buckets))
    assert list(BucketBatchSampler(range(count), 4, drop_last, lengths=[7] * count)) == list(plain)


def test_epochs_differ_repeatably_and_have_little_padding():
    x = data(1024)

    def epochs():
        order = RandomSampler(x, generator=torch.Generator().manual_seed(0))
        buckets = BucketBatchSampler(order, 32)
        return list(buckets), list(buckets)

    first, second = epochs()
    assert (first, second) == epochs()
    assert not {frozenset(batch) for batch in first} & {frozenset(batch) for batch in second}
    assert padding(x, first) < 0.07 < 0.45 < padding(x, list(BatchSampler(range(1024), 32, False)))
    pool = [len(x[batch[0]]) for batch in first[:16]]
    assert pool not in (sorted(pool), sorted(pool, reverse=True))


@pytest.mark.parametrize("stage", [RunningStage.TRAINING, RunningStage.PREDICTING])
def test_lightning_can_shard_it_for_any_module(stage):
    x, batches = data(256), []
    loader = DataLoader(
        x, batch_sampler=BucketBatchSampler(RandomSampler(x), 8), collate_fn=collate
    )
    for rank in (0, 1):
        shard = _get_distributed_sampler(loader, True, 0, stage, num_replicas=2, rank=rank)
        batches += list(_update_dataloader(loader, shard, stage).batch_sampler)
    assert sorted(itertools.chain(*batches)) == list(range(256))
    assert padding(x, batches) < 0.07


def test_wrong_arguments():
    with pytest.raises(TypeError, match="lengths must be given"):
        BucketBatchSampler(range(3), 2)
    with pytest.raises(ValueError, match="3 sequences, but 2 lengths"):
        BucketBatchSampler(RandomSampler(data(3)), 2, lengths=[1, 2])
    with pytest.raises(ValueError, match="batch_size"):
        BucketBatchSampler(RandomSampler(data(3)), 0)

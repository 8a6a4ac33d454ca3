import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from torchseq.data import Sequences, collate
from torchseq.data.batches import read_batch


def test_collate_pads_and_promotes():
    read_only = np.broadcast_to(np.array([0.1]), (3,))
    batch = collate([[1, 2], read_only, [], torch.tensor([math.nan])])
    expected = [[1, 2, 0], [0.1, 0.1, 0.1], [0, 0, 0], [math.nan, 0, 0]]
    np.testing.assert_array_equal(batch.observations.numpy(), expected)
    assert batch.lengths.tolist() == [2, 3, 0, 1]
    assert batch.labels is None
    assert batch.names is None


def test_a_tuple_is_a_pair_unless_it_holds_numbers():
    assert collate([(3, 4)]).observations.tolist() == [[3, 4]]
    assert collate([([3, 4], [0, 1])]).labels.tolist() == [[0, 1]]


def test_names_and_labels_come_through_workers():
    data = Sequences([np.ones((2, 3)), np.ones((1, 3))], [[0, 1], [2]], ["a", "b"])
    [batch] = DataLoader(data, 2, collate_fn=collate, num_workers=1)
    assert batch.names == ["a", "b"]
    assert batch.labels.tolist() == [[0, 1], [2, 0]]
    assert batch.to("meta").labels.is_meta


def test_inputs_are_padded_beside_their_sequences():
    data = Sequences([[1.0, 2.0], [3.0]], inputs=[[[4.0], [5.0]], [[6.0]]])
    batch = collate(data)
    assert batch.inputs.tolist() == [[[4], [5]], [[6], [0]]]
    assert read_batch(vars(batch)).inputs.equal(batch.inputs)
    assert batch.to("meta").inputs.is_meta


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([], "no sequences"),
        ([([1], [0]), [1]], "labels of sequence 1 are missing"),
        ([{"observations": [1], "inputs": [0]}, [1]], "inputs of sequence 1 are missing"),
        ([{"observations": [1], "inputs": [0, 0]}], "1 frames but 2 inputs"),
        ([[[1, 2], [3]]], "rectangular"),
        ([{"x": [1]}], r"needs 'observations', got \['x'\]"),
        ([([1], [0], [0])], "got 3 items"),
    ],
)
def test_bad_sequences(items, message):
    with pytest.raises((ValueError, TypeError), match=message):
        collate(items)


def test_a_list_of_sequences_is_not_a_batch():
    with pytest.raises(ValueError, match=r"collate_fn=torchseq\.data\.collate"):
        read_batch([torch.zeros(4, 2), torch.zeros(3, 2), torch.zeros(5, 2)])


def test_labels_may_be_looked_up_by_index():
    found = Sequences([torch.zeros(2), torch.zeros(1)], {1: [7], 0: [3, 4]})
    assert [item["labels"] for item in found] == [[3, 4], [7]]

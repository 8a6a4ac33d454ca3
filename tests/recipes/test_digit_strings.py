import functools

import pytest
import torch

from torchseq.data import collate
from torchseq.recipes import demo, digit_strings
from torchseq.recipes.networks import ConvNet


def test_no_image_is_in_two_splits():
    data = digit_strings.DigitStrings()
    train, validation, test = (
        {image.numpy().tobytes() for item in split for image in item["observations"].split(8)}
        for split in map(data.split, ("train", "validation", "test"))
    )
    assert len(test) > 400
    assert not train & test
    assert not train & validation
    assert not validation & test


def test_repeated_digits_are_read_and_errors_counted():
    size = digit_strings.STATES_PER_DIGIT
    one = [size, size, *range(size, 2 * size)]
    assert digit_strings.read_digits(torch.tensor([*one, *one, 7 * size, -1])) == "117"
    labels = torch.tensor([1] * 16 + [4] * 16)[:, None] == torch.arange(10 * size) // size
    batch = collate([(torch.zeros(32, 8), labels)])
    assert digit_strings.true_digits(batch) == ["1144"]
    path = torch.tensor([[*one, *one, 7 * size]])
    assert digit_strings.error_rate(lambda _: path, [batch]) == pytest.approx(0.5)


def test_the_network_ignores_padding():
    network, x = ConvNet(3, 4, 8, (1, 2)).eval(), torch.randn(2, 9, 3)
    alone = network(x[1:, :4], torch.tensor([4]))
    torch.testing.assert_close(network(x, torch.tensor([9, 4]))[1:, :4], alone)


@pytest.mark.long
def test_the_demo_learns_from_strings_alone(tmp_path, monkeypatch):
    few = functools.partial(digit_strings.DigitStrings, 500, 60)
    assert few(strings_only=True).split("train")[0]["labels"].replace(" ", "").isdigit()
    monkeypatch.setattr(digit_strings, "DigitStrings", few)
    rates = demo.run(tmp_path, strings_only=True)
    assert rates["Hybrid HMM"] < 0.04
    assert rates["Gaussian HMM"] < 0.12

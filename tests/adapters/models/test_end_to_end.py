"""The check against single samples, on plain PyTorch models and loaders."""

import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data

from alphanet_pl import InputError, correct_model, extract
from tests.adapters.models.test_correct_model import SPLITS, Net, notes

QUICK = {"method": "logit_adjust"}
X, Y = (each[::4] for each in SPLITS["test"])
TRAIN = SPLITS["train"]


def sequences(inputs, labels, lengths):
    return [(x.expand(n, -1), y) for x, y, n in zip(inputs, labels, lengths, strict=True)]


def pad(samples):
    return pad_sequence([x for x, _ in samples], True), torch.stack([y for _, y in samples])


@pytest.mark.parametrize("ignores_padding", [False, True])
def test_one_long_sample_is_enough_to_show_that_padding_matters(ignores_padding):
    model = Net(lambda net, x: net.fc(x[:, 0] if ignores_padding else x.mean(dim=1)))
    lengths = [2] * (len(Y) - 1) + [5]
    test = data.DataLoader(sequences(X, Y, lengths), 8, collate_fn=pad)
    train = TRAIN[0][:, None], TRAIN[1]
    torch.testing.assert_close(torch.tensor(extract(model, train, test=test).test[0]), X)
    _, fixed = correct_model(model, train, test=test, **QUICK)
    assert ("without padding" in notes(fixed)) != ignores_padding


def test_a_collate_fn_that_reorders_its_batch_keeps_the_rows_in_order():
    test = data.DataLoader(data.TensorDataset(X, Y), 8, collate_fn=lambda rows: pad(rows[::-1]))
    assert extract(Net(), TRAIN, test=test).test[1].tolist() == Y.tolist()


class Augmented(data.TensorDataset):
    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        return x + (torch.rand(()) < 0.5) * torch.randn(8) / 9, y


def test_random_augmentation_is_not_taken_for_a_fault():
    for seed in range(20):
        sizes = []
        model = Net(lambda net, x, sizes=sizes: sizes.append(len(x)) or net.fc(x))
        extract(model, Augmented(X, Y), seed=seed, progress=False)
        assert sizes.count(1) < len(Y)


def test_a_model_that_needs_whole_batches_is_read_with_a_note():
    model = Net(lambda net, x: net.fc(x.squeeze().flatten(1)))
    _, fixed = correct_model(model, data.TensorDataset(*TRAIN), **QUICK)
    assert "Single samples could not be scored" in notes(fixed)


def test_a_corrected_model_that_serves_other_scores_is_refused_and_restored():
    def forward(net, x):
        is_stale = len(x) == 1
        return nn.functional.linear(x, weight, bias) if is_stale else net.fc(x)

    model = Net(forward)
    weight, bias = model.fc.weight.clone(), model.fc.bias.clone()
    with pytest.raises(InputError, match="corrected model does not give"):
        correct_model(model, data.TensorDataset(*TRAIN), copy=False, tau=1, **QUICK)
    assert torch.equal(model.fc.bias, bias)

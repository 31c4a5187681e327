import csv

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch import nn
from torch.nn import functional

from alphanet_pl import CorrectionWarning, InputError, correct, correct_model, extract
from alphanet_pl.adapters.models import positions

SHARES = torch.tensor([0.8, 0.15, 0.04, 0.01])
QUICK = {"method": "logit_adjust"}


def generated(shape, seed):
    """Each position's input is its class, one-hot, with noise."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.multinomial(SHARES, int(np.prod(shape)), True, generator=generator).view(shape)
    return torch.eye(4)[labels] + 0.4 * torch.randn(*shape, 4, generator=generator), labels


def biased(layer):
    layer.weight.data = 4 * torch.eye(4).reshape(layer.weight.shape)
    layer.bias.data = 2 * SHARES.log()
    return layer


class Model(nn.Module):
    def __init__(self, layer, forward):
        super().__init__()
        self.head, self.run = biased(layer), forward

    def forward(self, x):
        return self.run(self.head, x)


def sentences():
    parts = {part: generated((100, 12), seed) for seed, part in enumerate(("train", "val", "test"))}
    for _, labels in parts.values():
        labels[::2, 9:] = -100
    return parts


def f1(predictions, labels):
    known = (labels >= 0) & (labels < 255)
    return pytest.approx(
        100 * f1_score(labels[known], predictions[known], average="macro"), abs=0.01
    )


def reported(fixed, side="result"):
    return fixed.metrics[side]["test"]["f1_macro"]["overall"]


TAGGERS = {
    "classes last": (lambda head, x: head(x), lambda y: y),
    "classes first": (lambda head, x: head(x).log_softmax(2).mT, lambda y: y.mT),
    "tokens first": (lambda head, x: head(x.transpose(0, 1)).transpose(0, 1), lambda y: y),
    "flattened": (lambda head, x: head(x.flatten(0, 1)), lambda y: y.view(100, 12, 4)),
}


@pytest.mark.parametrize("name", TAGGERS)
def test_a_taggers_figures_are_those_of_its_labelled_tokens(name):
    (forward, as_tokens), parts = TAGGERS[name], sentences()
    model = Model(nn.Linear(4, 4), forward)
    new, fixed = correct_model(model, **parts, **QUICK)
    inputs, labels = parts["test"]
    assert fixed.metrics["objective"] == "f1_macro"
    assert reported(fixed, "baseline") == f1(as_tokens(model(inputs)).argmax(2), labels)
    assert reported(fixed) == f1(as_tokens(new(inputs)).argmax(2), labels)
    assert reported(fixed) > reported(fixed, "baseline") + 5


def enlarged(scores, **how):
    return functional.interpolate(scores, (13, 15), **how or {"mode": "bilinear"})


@pytest.mark.parametrize(
    "forward",
    [
        lambda head, x: head(x),
        lambda head, x: head(enlarged(x)),
        lambda head, x: {"aux": enlarged(x), "out": enlarged(head(x))},
        lambda head, x: enlarged(head(x), mode="bilinear", align_corners=True),
        lambda head, x: enlarged(head(x), mode="nearest").softmax(1),
    ],
    ids=["small scores", "full size", "torchvision", "aligned corners", "nearest"],
)
def test_a_segmenters_figures_are_those_of_its_masks(forward):
    parts = {}
    for seed, part in enumerate(("train", "val", "test")):
        inputs, labels = generated((20, 5, 6), seed)
        masks = enlarged(labels[:, None].byte(), mode="nearest")
        masks[:, :, 0] = 255
        parts[part] = inputs.movedim(3, 1), masks
    new, fixed = correct_model(Model(nn.Conv2d(4, 4, 1), forward), **parts, **QUICK)
    scores = new(parts["test"][0])
    scores = enlarged(scores["out"] if isinstance(scores, dict) else scores)
    assert reported(fixed) == f1(scores.argmax(1), parts["test"][1][:, 0])
    assert reported(fixed) != reported(fixed, "baseline")


def test_frequent_classes_are_capped_but_counted_whole(monkeypatch, tmp_path):
    parts, model = sentences(), biased(nn.Linear(4, 4))
    whole = correct_model(model, **parts, **QUICK)[1]
    monkeypatch.setattr(positions, "MAX_ROWS_A_CLASS", 60)
    head, train, val, test = extract(model, **parts, loader_batch_size=8, memory_gb=0)
    counts = parts["train"][1][parts["train"][1] >= 0].bincount().tolist()
    kept = np.bincount(train[1]).tolist()
    assert kept[2:] == counts[2:]
    assert 40 < kept[0] < 80 < counts[0]
    assert (train[0].argmax(axis=1) == train[1]).mean() > 0.8

    capped = correct_model(model, **parts, **QUICK)[1]
    for name, fixed in {"live": capped, "cached": correct(head, train, val, test, **QUICK)}.items():
        assert reported(fixed) == reported(whole)
        fixed.save(tmp_path / name)
        with (tmp_path / name / "per_class.csv").open() as file:
            assert [int(row[3]) for row in [*csv.reader(file)][1:]] == counts


def test_a_tagger_gains_a_tag():
    splits, model = sentences(), Model(nn.Linear(4, 4), lambda head, x: head(x))
    model.head = nn.Linear(4, 3)
    model.head.weight.data, model.head.bias.data = 4 * torch.eye(3, 4), 2 * SHARES[:3].log()
    new, fixed = correct_model(model, **splits, new_classes="add", **QUICK)
    inputs, labels = splits["test"]
    assert fixed.classes == [0, 1, 2, 3]
    assert reported(fixed) == f1(new(inputs).argmax(2), labels)


def test_a_large_test_part_is_thinned_evenly_and_says_so(monkeypatch):
    monkeypatch.setitem(positions.MAX_ROWS, "test", 500)
    parts = sentences() | {"test": generated((400, 12), 3)}
    labels = extract(biased(nn.Linear(4, 4)), **parts, loader_batch_size=8).test[1]
    assert 430 < len(labels) < 570
    np.testing.assert_allclose(np.bincount(labels) / len(labels), SHARES, atol=0.05)
    _, fixed = correct_model(biased(nn.Linear(4, 4)), **parts, **QUICK)
    assert "estimates from" in " ".join(fixed.metrics["notes"])


def test_a_sentences_tokens_are_one_group():
    parts, seen = sentences(), []

    def method(problem, settings=None):
        seen.append(problem.val.groups)
        return problem.head

    correct_model(biased(nn.Linear(4, 4)), **parts, method=method)
    lengths = (parts["val"][1] >= 0).sum(dim=1)
    assert seen[0].unique_consecutive(return_counts=True)[1].tolist() == lengths.tolist()
    assert len(seen[0].unique()) == len(lengths)


def test_only_a_whole_sentence_is_a_copy_also_in_a_bundle(cli):
    parts = sentences()
    for inputs, labels in parts.values():
        inputs[:, :4], labels[:, :4] = torch.eye(4)[0], 0
    for train, val in zip(parts["train"], parts["val"], strict=True):
        val[1] = train[71]
    with pytest.warns(CorrectionWarning, match="12 of 1,050 validation rows") as caught:
        extract(biased(nn.Linear(4, 4)), **parts, out="bundle")
    assert len(caught) == 1
    metrics = cli.run("run", "data.features=bundle", "method=logit_adjust")
    assert (metrics["objective"], metrics["warnings"]) == ("f1_macro", [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y: y + 4, "has the label 7, but the head has 4 classes"),
        (lambda y: y * 0 - 100, "no labelled token"),
        (lambda y: y / 255, "whole numbers"),
        (lambda y: y[:, :7], r"returns \(64, 12, 4\)"),
        (lambda y: torch.eye(4)[y.clamp(min=0)], "Several labels"),
    ],
)
def test_labels_that_do_not_fit_the_positions_are_refused(change, cause):
    inputs, labels = sentences()["train"]
    with pytest.raises(InputError, match=cause):
        correct_model(biased(nn.Linear(4, 4)), (inputs, change(labels)))

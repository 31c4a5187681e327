"""Live models that give a sample any number of labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.metrics import f1_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from alphanet_pl import InputError, correct, correct_model, extract

NAMES = ["news", "sport", "art", "chess"]
SHARES = torch.tensor([0.5, 0.3, 0.08, 0.04])
QUICK = {"method": "threshold"}


def generated(size, seed):
    generator = torch.Generator().manual_seed(seed)
    labels = (torch.rand(size, 4, generator=generator) < SHARES).float()
    return labels + 0.4 * torch.randn(size, 4, generator=generator), labels


SPLITS = {"train": generated(257, 0), "val": generated(129, 1), "test": generated(129, 2)}
X, Y = SPLITS["test"]


def tagger(end=nn.Identity):
    model = nn.Sequential(nn.Linear(4, 4), end())
    model[0].weight.data, model[0].bias.data = 4 * torch.eye(4), SHARES.logit() - 3.5
    model.config = type("Config", (), {})()
    model.config.id2label, model.config.problem_type = dict(enumerate(NAMES)), None
    return model


def f1(predictions, labels=Y):
    return pytest.approx(100 * f1_score(labels, predictions, average="macro"), abs=0.01)


def reported(fixed, side="result"):
    return fixed.metrics[side]["test"]["f1_macro"]["overall"]


def named(labels):
    return [[name for name, has in zip(NAMES, row, strict=True) if has] for row in labels]


FORMS = {
    "matrix": lambda x, y: (x, y),
    "loader": lambda x, y: DataLoader(TensorDataset(x, y), 32, shuffle=True),
    "sparse": lambda x, y: (x, sparse.csr_matrix(y)),
    "table": lambda x, y: (x, pd.DataFrame(y.numpy(), columns=NAMES)[NAMES[::-1]]),
    "indices": lambda x, y: (x, [row.nonzero()[:, 0].tolist() for row in y]),
    "names": lambda x, y: (x, named(y)),
    "cells": lambda x, y: (x, ["|".join(row) for row in named(y)]),
    "samples": lambda x, y: pd.DataFrame({"x": x.tolist(), "labels": named(y)}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_returned_models_sigmoids_give_the_reported_result(form):
    model = tagger(nn.Sigmoid)
    splits = {split: FORMS[form](*pair) for split, pair in SPLITS.items()}
    new, fixed = correct_model(model, **splits, loader_batch_size=2**7, **QUICK)
    assert reported(fixed, "baseline") == f1(model(X) > 0.5)
    assert reported(fixed) == f1(new(X) > 0.5)
    assert reported(fixed) > reported(fixed, "baseline") + 5


def test_the_labels_alone_can_show_the_task_and_the_config_follows():
    model = tagger()
    new, fixed = correct_model(model, **SPLITS)
    assert reported(fixed) == f1(new(X) > 0)
    assert model.config.problem_type is None
    assert new.config.problem_type == "multi_label_classification"


@pytest.mark.parametrize("has_one_each", [False, True])
def test_extract_keeps_the_task_and_the_groups(has_one_each):
    rows = {k: y.sum(dim=1) == 1 if has_one_each else y[:, 0] >= 0 for k, (_, y) in SPLITS.items()}
    splits = {split: (x[rows[split]], y[rows[split]]) for split, (x, y) in SPLITS.items()}
    options = {"task": "multilabel", "groups": np.arange(len(splits["val"][0])) // 2}
    extraction = pickle.loads(pickle.dumps(extract(tagger(), **splits, **options)))
    np.testing.assert_array_equal(extraction.test[1].toarray(), splits["test"][1])
    live = correct_model(tagger(), **splits, **options, **QUICK)[1]
    assert correct(*extraction, **QUICK).metrics["fingerprint"] == live.metrics["fingerprint"]


def test_a_tagger_gains_a_label():
    model = tagger()
    model[0].weight.data, model[0].bias.data = model[0].weight[:3], model[0].bias[:3]
    model.config.id2label.pop(3)
    splits = {split: FORMS["names"](*pair) for split, pair in SPLITS.items()}
    new, fixed = correct_model(model, **splits, new_classes="add", **QUICK)
    assert [*new.config.id2label.values()] == NAMES
    assert reported(fixed) == f1(new(X) > 0)
    cached = correct(*extract(model, **splits, new_classes="add"), new_classes="add", **QUICK)
    assert reported(cached) == reported(fixed)


def test_a_model_of_the_other_task_is_refused():
    with pytest.raises(InputError, match="ends in a softmax"):
        correct_model(tagger(lambda: nn.Softmax(dim=1)), **SPLITS)
    with pytest.raises(InputError, match="ends in a sigmoid"):
        correct_model(tagger(nn.Sigmoid), **SPLITS, task="multiclass")

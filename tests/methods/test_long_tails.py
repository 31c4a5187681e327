"""Random splits of long-tailed data, as users make them."""

import json
import re

import numpy as np
import pytest

from alphanet_pl import InputError, compare, correct
from tests.methods.names import SINGLE_LABEL_METHODS
from tests.toy import FEW

QUICK = {"alphanet": {"epochs": 2}, "marc": {"steps": 3}, "lws": {"steps": 10}}
UNTUNED = {"crt": {"penalty": 0.01}, "refit": {"penalty": 0.1}}


def random_split(seed, classes):
    generator = np.random.default_rng([seed, classes])
    width, size = int(generator.integers(2, 24)), int(classes * generator.uniform(2, 6)) + 40
    chances = np.arange(1, classes + 1) ** -generator.uniform(0.3, 2)
    labels = generator.choice(classes, size, p=generator.permutation(chances / chances.sum()))
    labels[:2] = 0, 1
    means = generator.normal(size=(classes, width)) * generator.uniform(0.7, 3)
    features = means[labels] + generator.normal(size=(size, width))
    ends = (size * np.array([0.6, 0.6 + generator.choice([0, 0.05, 0.2])])).astype(int)
    parts = zip(
        ("train", "val", "test"), np.split(features, ends), np.split(labels, ends), strict=True
    )
    counts = np.bincount(labels[: ends[0]], minlength=classes)
    head = means, np.log(counts + 0.5) - (means**2).sum(axis=1) / 2
    return head if seed % 2 else None, {part: (x, y) for part, x, y in parts if len(y)}


@pytest.mark.parametrize(
    ("seed", "classes"), [*enumerate([2, 2, 2, 2, 3, 3, 4, 5, 8, 13, 30, 77, 200, 1000])]
)
def test_every_method_finishes_or_names_one_that_can(seed, classes):
    head, parts = random_split(seed, classes)
    finished, named = set(), set()
    quick = QUICK | (UNTUNED if classes > 100 else {})
    for method in SINGLE_LABEL_METHODS:
        try:
            found = correct(head, **parts, method=method, **quick.get(method, {}))
        except InputError as error:
            (other,) = re.findall(r'Use method="(\w+)"', str(error), re.IGNORECASE)
            named.add(other)
            continue
        finished.add(method)
        json.dumps(found.metrics, allow_nan=False)
        assert np.isfinite(found.predict_proba(parts["test"][0])).all()
    assert named | {"stack"} <= finished


@pytest.mark.parametrize(
    ("method", "key"),
    [
        ("shift", "amount"),
        ("logit_adjust", "tau"),
        ("tau_norm", "tau"),
        ("lws", "steps"),
        ("crt", "penalty"),
        ("refit", "penalty"),
    ],
)
@pytest.mark.parametrize("keeps_rare", [False, True])
def test_validation_data_of_one_side_tunes_nothing(toy, method, key, keeps_rare):
    features, labels = toy.parts.pop("val")
    kept = np.isin(labels, FEW) == keeps_rare
    found = correct(toy.head, **toy.parts, val=(features[kept], labels[kept]), method=method)
    default = correct(toy.head, **toy.parts, method=method)
    assert found.metrics["chosen"][key] == default.metrics["chosen"][key]
    assert any(f"{key}=" in note and "no sample of a" in note for note in found.metrics["notes"])


def test_balanced_data_has_no_rare_class_and_can_still_be_compared(tmp_path, cli):
    labels = np.tile(np.arange(3), 60)
    features = np.eye(3)[labels] + np.random.default_rng(0).normal(size=(180, 3))
    parts = [(features[i : i + 60], labels[i : i + 60]) for i in (0, 60, 120)]
    found = compare((np.eye(3), None), *parts, budget=2, method="lws", steps=10)
    assert found.recommended == "stack"
    assert "within chance" in str(found)
    assert all('method="stack"' in found.left_out[name] for name in ("shift", "blend", "alphanet"))
    found.corrections["stack"].save("run")
    assert "Report:" in cli("report", "run").out

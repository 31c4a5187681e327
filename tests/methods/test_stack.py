from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss
from torch.nn import functional

from alphanet_pl import correct
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.methods.built_in import METHODS, StackSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.linear.cross_fitting import CrossFitData
from benchmarks.bundles import real_bundle
from tests.toy import Toy, all_rows

SKEWED = (900, 500, 300, 100, 60, 40, 16, 12, 10, 8)


def overall(found, side, measure, part="test"):
    return found.metrics[side][part][measure]["overall"]


def test_each_objective_gets_its_own_best_head():
    toy = Toy(counts=SKEWED, width=4, each=np.array(SKEWED) * 2)
    found = {
        aim: correct(toy.head, **toy.parts, method="stack", objective=aim)
        for aim in SINGLE_LABEL.objectives
    }
    for aim in found:
        measure = METRIC_OF[aim]
        values = {other: overall(each, "result", measure) for other, each in found.items()}
        assert max(values, key=values.get) == aim
        assert values[aim] > overall(found[aim], "baseline", measure)


def test_its_probabilities_are_calibrated_whatever_the_heads_scale():
    toy = Toy(counts=SKEWED, width=4, each=np.array(SKEWED) * 2)
    features, labels = toy.parts["test"]
    usual, sure = (
        correct((s * toy.weight, s * toy.bias), **toy.parts, method="stack", objective="accuracy")
        for s in (1, 64)
    )
    chances = usual.predict_proba(features)
    np.testing.assert_allclose(sure.predict_proba(features), chances, atol=0.01)
    assert chances.max(axis=1).mean() == pytest.approx(
        (chances.argmax(1) == labels).mean(), abs=0.02
    )
    scores = torch.from_numpy(features @ toy.weight.T + toy.bias).double()
    scaled = min(log_loss(labels, (t * scores).softmax(dim=1)) for t in np.linspace(0.3, 2, 18))
    assert log_loss(labels, chances) < scaled


@pytest.mark.parametrize("name", ["stack", "refit"])
def test_out_of_fold_metrics_are_at_chance_on_noise_that_the_saved_head_has_learnt(name):
    generator = np.random.default_rng(0)
    counts = [30] * 2 + [2] * 18
    train, val = (
        (generator.normal(size=(sum(sizes), 200)), np.repeat(np.arange(20), sizes))
        for sizes in (counts, [6] * 20)
    )
    metrics = correct((generator.normal(size=(20, 200)), None), train, val, method=name).metrics
    assert metrics["held_out"]["top1"]["overall"] < 15
    assert metrics["val_use"] == "fitted"
    if name == "refit":
        assert metrics["result"]["val"]["top1"]["overall"] > 80


def test_a_training_set_has_the_samples_and_means_of_its_folds_alone(toy):
    data = CrossFitData(toy.problem())
    size = len(data.problem.train)
    for index, training in enumerate(data.training_sets()):
        added = training.samples.features.selection[size:] - size
        assert torch.equal(added, (data.fold != index).nonzero()[:, 0])
        features = data.scaler.transform(all_rows(training.samples))
        means = torch.stack([features[training.samples.labels == c].mean(dim=0) for c in range(12)])
        torch.testing.assert_close(training.means, means, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kept", [0, 5, 29])
def test_scarce_validation_data_gets_the_default_mix(toy, kept):
    val = toy.parts.pop("val")
    found = correct(
        toy.head, **toy.parts, val=tuple(v[:kept] for v in val) if kept else None, method="stack"
    )
    assert any("default mix" in note for note in found.metrics["notes"])
    assert overall(found, "result", "top1") > overall(found, "baseline", "top1") + 5


def test_a_class_without_samples_is_still_predicted(toy):
    for part in ("train", "val"):
        features, labels = toy.parts[part]
        toy.parts[part] = features[labels != 3], labels[labels != 3]
    features, labels = toy.parts["test"]
    assert (
        correct(toy.head, **toy.parts, method="stack").predict(features[labels == 3]) == 3
    ).any()


def test_one_outsized_column_does_not_drown_the_others(toy):
    usual = correct(toy.head, **toy.parts, method="refit")
    for features, _ in toy.parts.values():
        features[:, 0] *= 1e4
    toy.weight[:, 0] /= 1e4
    found = correct(toy.head, **toy.parts, method="refit")
    assert overall(found, "result", "top1") > overall(usual, "result", "top1") - 3


def test_wide_features_take_the_randomised_covariance(toy):
    problem = toy.problem()
    lift = torch.linalg.qr(torch.randn(2100, 8, generator=torch.Generator().manual_seed(0))).Q.T
    train, val = (
        Samples(Features([Shard((all_rows(s) @ lift).numpy(), "wide")]), s.labels)
        for s in (problem.train, problem.val)
    )
    wide = replace(
        problem, train=train, val=val, head=replace(problem.head, weight=problem.head.weight @ lift)
    )
    torch.testing.assert_close(
        CrossFitData(wide).covariance.values[:8],
        CrossFitData(problem).covariance.values,
        rtol=0.01,
        atol=0,
    )
    narrow_accuracy, wide_accuracy = (
        each.evaluate(fit_method(each, StackSettings(refit_samples=0)).held_out, each.val).accuracy
        for each in (problem, wide)
    )
    assert wide_accuracy["top1"]["overall"] == pytest.approx(
        narrow_accuracy["top1"]["overall"], abs=4
    )


def test_on_the_demo_it_beats_the_refit_on_held_out_log_loss():
    _, problem = real_bundle("demo")

    def loss(name):
        pieces = fit_method(problem, METHODS[name]()).held_out.score_batches(
            problem.val, torch.device("cpu")
        )
        return sum(functional.cross_entropy(s, problem.val.labels[rows]) for rows, s in pieces)

    assert loss("stack") < loss("refit")

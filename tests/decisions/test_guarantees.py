"""Simulations of what docs/decisions.md guarantees, beside a control that is calibrated in-sample.

The method is the nearest class mean of the training and validation samples together. It is quick,
and like stack it fits the validation samples much better than new ones.
"""

import numpy as np
import pytest
import torch

from alphanet_pl.core.bundle import Bundle
from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.folds import CrossFit, assign_folds
from alphanet_pl.core.head import Head
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.decisions.calibration import Calibration
from alphanet_pl.decisions.evidence import Evidence
from alphanet_pl.decisions.rules import Abstention, PredictionSets, lower_bound

N_CLASSES, N_FEATURES, N_TRIALS = 20, 64, 60
COUNTS = np.geomspace(120, 4, N_CLASSES).astype(int)
SKEWED, EVEN = COUNTS / COUNTS.sum(), np.full(N_CLASSES, 1 / N_CLASSES)


def simulate(seed, shares):
    """Return the evidence from out-of-fold scores, and from in-sample scores."""
    generator = np.random.default_rng(seed)
    centres = 0.38 * generator.standard_normal((N_CLASSES, N_FEATURES), np.float32)

    def draw(labels):
        noise = generator.standard_normal((len(labels), N_FEATURES), np.float32)
        shard = Shard(centres[labels] + noise, "simulation")
        return Samples(Features([shard]), torch.from_numpy(labels))

    train = draw(np.repeat(np.arange(N_CLASSES), COUNTS))
    val, test = (draw(generator.choice(N_CLASSES, size, p=shares)) for size in (400, 1500))

    def fit(rows):
        features = torch.cat(
            [train.features.rows(torch.arange(len(train))), val.features.rows(rows)]
        )
        labels = torch.cat([train.labels, val.labels[rows]])
        means = torch.zeros(N_CLASSES, N_FEATURES).index_add_(0, labels, features)
        means /= labels.bincount()[:, None]
        return Head(means, -means.square().sum(dim=1) / 2)

    head, fold = fit(torch.arange(len(val))), assign_folds(val)
    groups = ClassGroups(["few" if count < 20 else "medium" for count in COUNTS])
    bundle = Bundle(train, val, test, head, Classes.of(range(N_CLASSES), "classes"), groups)
    out_of_fold = CrossFit([fit(torch.where(fold != k)[0]) for k in range(3)], fold)
    by_class = bundle.counts, groups.masks["few"]
    return [
        Evidence.collect(
            bundle, head, heads, Calibration.fit(heads, val, *by_class), torch.device("cpu")
        )
        for heads in (out_of_fold, CrossFit.single(head, len(val)))
    ]


@pytest.fixture(scope="module")
def trials():
    """The honest evidence of each trial, and the control's."""
    return list(zip(*(simulate(seed, SKEWED) for seed in range(N_TRIALS)), strict=True))


def mean_coverage(evidences, average, metric, group="overall"):
    rules = (PredictionSets.choose(each, 0.9, average) for each in evidences)
    return np.mean([rule.metrics[metric][group] for rule in rules])


@pytest.mark.parametrize(
    ("average", "metric"), [("micro", "sample_coverage"), ("macro", "class_coverage")]
)
def test_sets_reach_their_coverage_and_the_control_does_not(trials, average, metric):
    honest, control = (mean_coverage(each, average, metric) for each in trials)
    assert 89.5 <= honest <= 93.5
    assert control < 88


def test_macro_sets_cover_rare_classes_far_better_than_micro_sets(trials):
    macro, micro = (
        mean_coverage(trials[0], a, "class_coverage", "few") for a in ("macro", "micro")
    )
    assert macro > max(85, micro + 15)


@pytest.mark.parametrize("shares", [EVEN, np.random.default_rng(0).permutation(SKEWED)])
def test_macro_sets_allow_for_validation_data_that_is_distributed_otherwise(shares):
    evidences = [simulate(seed, shares)[0] for seed in range(12)]
    assert 89 <= mean_coverage(evidences, "macro", "class_coverage") <= 95


def test_abstention_keeps_its_precision_and_the_control_does_not(trials):
    honest, control = ([Abstention.choose(e, 0.9, 0.9).metrics for e in each] for each in trials)

    def failures(results):
        return np.mean([(each["precision"]["overall"] or 100) < 90 for each in results])

    assert failures(honest) <= 0.1 < 0.25 < failures(control)
    assert np.mean([each["accepted"]["overall"] for each in honest]) > 50


def test_many_thresholds_together_err_no_more_often_than_one_test():
    """Every threshold's true precision is just under the target, so any acceptance is an error."""
    generator, accepted, one_by_one = np.random.default_rng(0), [], []
    calibration = {
        "scale": torch.tensor(1.0),
        "offsets": torch.zeros(2),
        "prevalence": torch.ones(2),
    }
    for _ in range(400):
        is_wrong = generator.random(500) >= 0.899
        answers = {
            "val.labels": torch.from_numpy(is_wrong.astype(int)),
            "val.predictions": torch.zeros(500, dtype=torch.long),
            "val.confidence": torch.linspace(0.999, 0.7, 500),
        }
        evidence = Evidence(calibration | answers | {"groups": torch.tensor([0, 1])})
        accepted.append(Abstention.choose(evidence, 0.9, 0.9).threshold is not None)
        sizes = np.arange(1, 501, 7)
        one_by_one.append((lower_bound(np.cumsum(~is_wrong)[sizes - 1], sizes, 0.9) >= 0.9).any())
    # The bound is 10%, and 400 trials measure that with a standard error of 1.5 points.
    assert np.mean(accepted) <= 0.13 < 0.2 < np.mean(one_by_one)

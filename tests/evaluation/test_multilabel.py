"""Multilabel metrics against scikit-learn's, and the coverage of their intervals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from alphanet_pl.core.class_groups import ClassGroups
from alphanet_pl.core.folds import CrossFit, assign_folds
from alphanet_pl.core.head import BiasHead
from alphanet_pl.core.label_sets import LabelSets
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.evaluation import multilabel
from alphanet_pl.evaluation.multilabel import MultilabelEvaluation, paired_intervals

GROUPS = ClassGroups(["many", "medium", "medium", "few", "few", "few"])
PLAIN = BiasHead(torch.zeros(6))


def evaluate(scores, truth, head=PLAIN):
    features = Features([Shard(scores.astype(np.float32), "scores")])
    samples = Samples.multilabel(features, LabelSets.from_dense(torch.from_numpy(truth)))
    return MultilabelEvaluation(head, samples, GROUPS, torch.device("cpu"))


@given(st.integers(0, 10_000), st.integers(2, 40), st.booleans())
def test_metrics_equal_scikit_learns(seed, n_samples, has_ties):
    generator = np.random.default_rng(seed)
    truth = generator.random((n_samples, 6)) < [0.6, 0.3, 0.3, 0.1, 0.05, 0.02]
    scores = generator.normal(truth - 0.7).round(0 if has_ties else 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multilabel, "_SCORES_AT_ONCE", 60)
        found = evaluate(scores, truth).accuracy
    for group, mask in GROUPS.masks.items():
        present = np.flatnonzero(mask.numpy() & truth.any(axis=0))
        if not len(present):
            assert {each[group] for each in found.values()} == {None}
            continue
        precision, recall, f1, _ = metrics.precision_recall_fscore_support(
            truth, scores > 0, labels=present, average="macro", zero_division=0
        )
        precisions = [metrics.average_precision_score(truth[:, i], scores[:, i]) for i in present]
        micro = metrics.f1_score(truth, scores > 0, labels=np.flatnonzero(mask), average="micro")
        expected = [f1, micro, np.mean(precisions), precision, recall]
        assert [each[group] / 100 for each in found.values()] == pytest.approx(expected)


def test_each_fold_is_scored_by_its_own_head():
    generator = np.random.default_rng(0)
    truth = generator.random((30, 6)) < 0.3
    scores, fold = generator.normal(truth), torch.arange(30) % 3
    heads = CrossFit([BiasHead(torch.full((6,), -float(i))) for i in range(3)], fold)
    shifted = scores.astype(np.float32) - fold.numpy()[:, None].astype(np.float32)
    assert evaluate(scores, truth, heads).accuracy == evaluate(shifted, truth).accuracy


def test_folds_share_out_each_rare_label():
    truth = np.zeros((60, 6), bool)
    truth[:40, 0], truth[:3, 4], truth[[9, 20, 50], 5] = True, True, True
    fold = assign_folds(evaluate(truth, truth).samples).numpy()
    assert sorted(fold[truth[:, 4]]) == sorted(fold[truth[:, 5]]) == [0, 1, 2]


def test_paired_intervals_cover_the_true_change():
    generator = np.random.default_rng(0)

    def draw(n_samples):
        truth = generator.random((n_samples, 6)) < [0.4, 0.2, 0.15, 0.06, 0.05, 0.04]
        before = generator.normal(2 * truth - 1.8)
        after = before + 0.6 * generator.normal(truth)
        return evaluate(before, truth), evaluate(after, truth)

    before, after = (each.accuracy for each in draw(100_000))
    found = [paired_intervals(*draw(400)) for _ in range(60)]
    for metric in found[0]:
        change = after[metric]["overall"] - before[metric]["overall"]
        low, high = np.array([each[metric]["overall"] for each in found]).T
        assert ((low <= change) & (change <= high)).mean() >= 0.88
        # A needlessly wide interval would cover too.
        assert (high - low).mean() < 1.6 * 2 * 1.96 * ((low + high) / 2).std()


def test_labels_that_the_head_lacks_count_as_misses_overall():
    generator = np.random.default_rng(0)
    truth = generator.random((50, 8)) < 0.3
    scores = generator.normal(truth - 0.5)
    known = evaluate(scores[:, :6], truth[:, :6])
    found = replace(known, unknown=LabelSets.from_dense(torch.from_numpy(truth[:, 6:])))
    scores[:, 6:] = -9
    expected = {
        "f1_macro": metrics.f1_score(truth, scores > 0, average="macro"),
        "f1_micro": metrics.f1_score(truth, scores > 0, average="micro"),
        "mean_average_precision": metrics.average_precision_score(truth, scores),
    }
    for metric, value in expected.items():
        assert found.accuracy[metric]["overall"] == pytest.approx(100 * value)
        assert found.accuracy[metric]["few"] == known.accuracy[metric]["few"]
        assert found.estimate(metric, "overall").value == pytest.approx(100 * value)

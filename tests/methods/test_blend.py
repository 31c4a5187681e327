from dataclasses import replace

import numpy as np
import pytest
import torch

from alphanet_pl import correct
from alphanet_pl.files.loading import load_bundle
from alphanet_pl.files.settings import DataSettings
from alphanet_pl.methods.blend.directions import directions
from alphanet_pl.methods.blend.statistics import training_statistics
from alphanet_pl.methods.cross_validation import held_out_margins
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.resources import Resources
from alphanet_pl.methods.settings import BlendSettings, LogitAdjustSettings
from alphanet_pl.runs.outcome import problem_of
from tests.toy import FEW, all_rows


def test_left_out_scores_equal_those_of_leaving_the_sample_out(toy):
    problem = toy.problem()
    statistics = training_statistics(problem)
    pooled = problem.val.subset(problem.splits.masks["few"][problem.val.labels].nonzero()[:, 0])
    without_first = directions(problem, statistics, pooled.subset(torch.arange(1, len(pooled))))
    first, place = all_rows(pooled)[:1] - statistics.centre, FEW.index(int(pooled.labels[0]))
    pairs = zip(directions(problem, statistics, pooled), without_first, strict=True)
    checked = [
        (a.left_out[0], b.scores(first)[0, place])
        for a, b in pairs
        if a.left_out is not None and a.rows is not None
    ]
    assert len(checked) == 2
    torch.testing.assert_close(*map(torch.stack, zip(*checked, strict=True)), atol=1e-4, rtol=1e-4)


def test_neither_the_seed_nor_the_heads_scale_matters(toy):
    usual = correct(toy.head, **toy.parts, method="blend")
    small = correct((toy.weight / 128, toy.bias / 128), **toy.parts, method="blend", seed=3)
    torch.testing.assert_close(128 * small.weight, usual.weight, atol=0.01, rtol=0)


def test_a_budget_turns_pooling_off(toy):
    budgeted = correct(toy.head, **toy.parts, method="blend", budget=5)
    unpooled = correct(toy.head, **toy.parts, method="blend", pool_val=False)
    pooled = correct(toy.head, **toy.parts, method="blend")
    assert torch.equal(budgeted.weight, unpooled.weight)
    assert not torch.equal(budgeted.weight, pooled.weight)
    assert "optimistic" in pooled.metrics["notes"][0]


@pytest.mark.parametrize("head", ["classifier", "crt"])
def test_it_beats_rare_logit_adjustment_on_the_demos_validation_folds(head):
    bundle = load_bundle(
        DataSettings(features="pkg://demo", classifier=f"pkg://demo/{head}.safetensors"), None
    )
    problem = problem_of(bundle, 0, Resources())
    base = problem.evaluate(bundle.head, bundle.val).accuracy["top1"]["base"]
    blend, control = (
        held_out_margins(problem, bundle.val, lambda p, s=settings: fit_method(p, s).head, 3)
        .curve()
        .rare_score(base)
        for settings in (BlendSettings(), LogitAdjustSettings(rare_only=True))
    )
    assert blend > control + 1


def test_each_validation_sample_is_judged_by_a_fit_that_never_saw_it(toy):
    problem, seen = toy.problem(), []

    def fit(fold):
        seen.append(fold.val.features.selection.numpy())
        return replace(fold.head)

    held_out_margins(problem, problem.val, fit, 5)
    assert np.bincount(np.concatenate(seen)).tolist() == [4] * 180

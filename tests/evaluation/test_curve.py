import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from alphanet_pl import correct
from alphanet_pl.evaluation.curve import Margins
from tests.toy import FEW, Toy


def by_brute_force(weight, bias, features, labels):
    """(base, few) accuracy at a shift beside every margin."""
    scores, is_few = features.astype(float) @ weight.T + bias, np.isin(np.arange(12), FEW)
    margins = scores[:, ~is_few].max(axis=1) - scores[:, is_few].max(axis=1)
    hits = np.array(
        [(scores + s * is_few).argmax(axis=1) == labels for s in [-1e9, *(margins + 1e-7)]]
    )
    return 100 * hits[:, ~is_few[labels]].mean(axis=1), 100 * hits[:, is_few[labels]].mean(axis=1)


@given(st.integers(0, 1000))
def test_rare_score_and_plain_shift_match_a_brute_force_sweep(seed):
    toy = Toy(seed)
    found = correct(toy.head, **toy.parts, method="logit_adjust", rare_only=True, tau=2)
    before, after = (found.metrics[side]["test"]["top1"]["base"] for side in ("baseline", "result"))
    tradeoff = found.metrics["tradeoff"]["test"]
    for side, head in (
        ("result", (found.weight.numpy(), found.bias.numpy())),
        ("baseline", toy.head),
    ):
        base, few = by_brute_force(*head, *toy.parts["test"])
        expected = np.mean([few[base >= before - cost - 1e-9].max() for cost in (1, 2, 5)])
        assert tradeoff["rare_score"][side] == pytest.approx(expected)
    assert tradeoff["few_by_plain_shift"] == pytest.approx(few[base >= after - 1e-9].max())


@given(
    st.lists(
        st.tuples(st.integers(-4, 4), st.booleans(), st.booleans(), st.integers(0, 3)), min_size=1
    )
)
def test_curves_with_ties_and_weights(samples):
    margin, is_few, winnable, weights = map(np.array, zip(*samples, strict=True))
    curve = Margins(margin.astype(float), is_few, winnable).curve(weights)
    for shift, few, base in zip(curve.shifts, curve.few_right, curve.base_right, strict=True):
        assert few == weights[is_few & winnable & (margin < shift)].sum()
        assert base == weights[~is_few & winnable & (margin > shift)].sum()
    points = set(zip(curve.base_right, curve.few_right, strict=True))
    unbeaten = {
        p for p in points if not any(q != p and q[0] >= p[0] and q[1] >= p[1] for q in points)
    }
    assert {(curve.base_right[i], curve.few_right[i]) for i in curve.corners()} == unbeaten


def test_tied_scores_go_to_the_lowest_class_as_with_argmax(toy):
    toy.weight, toy.bias = toy.weight.round(), np.zeros(12, np.float32)
    toy.parts["val"] = (toy.parts["val"][0].round() // 2, toy.parts["val"][1])
    problem = toy.problem()
    expected = torch.from_numpy(toy.parts["val"][0] @ toy.weight.T).argmax(dim=1)
    assert torch.equal(problem.evaluate(problem.head, problem.val).predictions, expected)


def test_a_level_out_of_reach_gives_no_rare_score(toy):
    found = correct(toy.head, **toy.parts, method="logit_adjust", tau=20)
    assert found.metrics["tradeoff"]["test"]["rare_score"]["result"] is None

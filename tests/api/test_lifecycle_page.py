"""The examples of docs/lifecycle.md, with each month's saved head scored as it would be served."""

import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics import accuracy_score

import alphanet_pl
from tests.test_docs import blocks
from tests.toy import ROOT, saved_linear

NAMES = ["cat", "dog", "rabbit", "fox", "hare", "dodo", "owl", "elk"]
COUNTS = np.array([200, 120, 60, 30, 14, 8, 6, 4])
RENAMED = {"hare": "rabbit"}


def test_each_months_printed_accuracy_is_that_of_the_head_that_is_served(cli):
    generator = np.random.default_rng(0)
    labels, means = np.array([*NAMES, "lynx"]), generator.normal(size=(9, 10))

    def draw(counts):
        rows = generator.permutation(np.repeat(np.arange(len(counts)), counts))
        return (means[rows] + generator.normal(size=(len(rows), 10))).astype("f"), labels[rows]

    def renamed(pair):
        kept = pair[1] != "dodo"
        return pair[0][kept], np.array([RENAMED.get(each, each) for each in pair[1][kept]])

    weight = torch.tensor(means[:8] + 0.2 * generator.normal(size=(8, 10))).float()
    bias = torch.tensor(1.5 * np.log(COUNTS)).float() - weight.square().sum(dim=1) / 2
    head, pool = alphanet_pl.Correction(weight, bias, NAMES, {}).linear(), draw(COUNTS)
    scope = {
        **{"head": head, "names": NAMES, "pool": pool[0], "label": lambda rows: pool[1][rows]},
        **{"train": draw(COUNTS), "val": draw(COUNTS // 2), "test": draw([40] * 8)},
        **{"lynx_train": draw([0] * 8 + [5]), "lynx_test": draw([0] * 8 + [40])},
        **{"new_rows": renamed(draw([25] * 9)), "new_test": renamed(draw([40] * 9))},
    }
    months = ["january", "march", "june", "september", "december"]
    for month, example in zip(months, blocks(ROOT / "docs/lifecycle.md", "python"), strict=True):
        with warnings.catch_warnings(action="ignore"):
            exec(example, scope)
        fixed, test = scope["fixed"], scope["new_test" if month == "december" else "test"]
        features, truth = renamed(test) if month == "september" else test
        features, metrics = torch.from_numpy(features), fixed.metrics
        served = np.array(fixed.classes)[saved_linear(month)(features).argmax(dim=1)]
        before, after = (metrics[s]["test"]["top1"]["overall"] for s in ("baseline", "result"))
        assert after == pytest.approx(100 * accuracy_score(truth, served))
        if month == "december":
            assert after > before - 2
            continue
        assert (after > before + 3, metrics["warnings"]) == (True, [])
        scores = head(features).detach().numpy()
        if month == "september":
            scores[:, NAMES.index("dodo")] = -np.inf
        present = labels[scores.argmax(axis=1)]
        present = renamed((present, present))[1] if month == "september" else present
        assert before == pytest.approx(100 * accuracy_score(truth, present))
    assert fixed.classes == ["cat", "dog", "rabbit", "fox", "owl", "elk", "lynx"]

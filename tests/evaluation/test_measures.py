import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from alphanet_pl.core.class_groups import GROUPS, REPORTED_GROUPS, ClassGroups
from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.evaluation.accuracy import ClassCounts, count_support, objective_value
from alphanet_pl.evaluation.objectives import METRIC_OF

classes = st.integers(0, 7)


@given(
    st.lists(st.tuples(classes, classes), min_size=1, max_size=60),
    st.lists(st.sampled_from(GROUPS), min_size=8, max_size=8),
)
def test_measures_equal_scikit_learns(pairs, groups):
    truth, said = np.array(pairs).T
    splits, tensors = ClassGroups(groups), (torch.from_numpy(said), torch.from_numpy(truth))
    found, rests_on = (
        ClassCounts.from_predictions(*tensors, 8).measures(splits),
        count_support(Samples(None, tensors[1]), splits),
    )
    for split in REPORTED_GROUPS:
        rows = splits.masks[split].numpy()[truth]
        present = np.unique(truth[rows])
        assert (rests_on["samples"][split], rests_on["classes"][split]) == (
            rows.sum(),
            len(present),
        )
        expected = dict.fromkeys(found)
        if rows.any():
            precision, recall, f1, _ = metrics.precision_recall_fscore_support(
                truth, said, labels=present, average="macro", zero_division=0
            )
            shares = metrics.accuracy_score(truth[rows], said[rows]), recall, f1, precision
            expected = {name: 100 * share for name, share in zip(found, shares, strict=True)}
        assert {name: found[name][split] for name in found} == pytest.approx(expected)
    for objective in SINGLE_LABEL.objectives:
        measure = METRIC_OF[objective]
        assert objective_value(*tensors, objective) == pytest.approx(found[measure]["overall"])

"""The printout, predictions and rules of a correction whose classes changed."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import recall_score

import alphanet_pl
from tests.toy import Toy

TOY, NAMES = Toy(each=30), np.array([*"abcdefghijkl"])
TRAIN, VAL, TEST = ((features, NAMES[labels]) for features, labels in TOY.parts.values())
# The head lacks the classes k and l.
OLD = {"head": (TOY.weight[:10], TOY.bias[:10]), "classes": NAMES[:10], "method": "refit"}


def test_added_merged_and_retired_classes_are_served_and_printed(cli):
    changes = {"new_classes": "add", "class_map": {"a": "c", "d": None}}
    fixed = alphanet_pl.correct(train=TRAIN, val=VAL, test=TEST, **OLD, **changes)
    fixed.save("run")
    np.save("new.npy", TEST[0])
    served = pd.read_csv(io.StringIO(cli("predict", "run", "new.npy", "--top-k", 1).out)).label
    assert served.tolist() == fixed.predict(TEST[0]).tolist()
    assert sorted({*served}) == fixed.classes == alphanet_pl.load("run").classes == [*"bcefghijkl"]
    recall = 100 * recall_score(TEST[1], served, labels=["k", "l"], average="macro")
    assert f"The added classes have a mean recall of {recall:.1f}%." in str(fixed)
    assert "the baseline is your present model" in str(fixed)


def test_rules_count_test_samples_of_unknown_classes_as_errors():
    fixed = alphanet_pl.correct(train=TRAIN, val=VAL, test=TEST, **OLD)
    sets, gate = fixed.prediction_sets(average="micro"), fixed.abstain(0.8)
    listed = sets.predict(TEST[0])
    is_covered = (listed & (TEST[1][:, None] == fixed.classes)).any(axis=1)
    assert sets.metrics["sample_coverage"]["overall"] == pytest.approx(100 * is_covered.mean())
    assert sets.metrics["set_size"]["overall"] == pytest.approx(listed.sum(axis=1).mean())
    labels, accepted = gate.predict(TEST[0])
    precision = 100 * (labels == TEST[1])[accepted].mean()
    assert gate.metrics["precision"]["overall"] == pytest.approx(precision)


def test_estimated_counts_are_pointed_out_and_serve_rules_and_suggestions():
    scores, labels = VAL[0] @ TOY.weight.T + TOY.bias, TOY.parts["val"][1]
    fixed = alphanet_pl.correct_scores((scores, labels), None)
    assert "grouped by how often the head expects them" in str(fixed)
    assert fixed.prediction_sets().metrics["class_coverage"]["overall"] == pytest.approx(90, abs=2)
    assert len(fixed.suggest(scores, 5)) == 5

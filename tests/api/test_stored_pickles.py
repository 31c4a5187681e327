"""What an earlier release pickled or saved from Python, with the probabilities that it gave."""

import gzip
import pickle

import numpy as np
import pytest

import alphanet_pl
from tests.toy import ROOT

FIXTURES = ROOT / "tests/fixtures/pickled_format_2"
CORRECTIONS = ["from_a_pipeline", "from_a_model", "from_scores"]
ESTIMATORS = ["estimator_of_a_pipeline", "estimator_of_wide_features"]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def unpickled(name):
    content = pickle.loads(gzip.decompress((FIXTURES / f"{name}.pkl.gz").read_bytes()))
    return content["stored"], content["inputs"], pytest.approx(content["probabilities"], abs=1e-6)


@pytest.mark.parametrize("name", [*CORRECTIONS, *ESTIMATORS])
def test_it_predicts_as_it_did_and_can_be_stored_again(cli, name):
    stored, inputs, expected = unpickled(name)
    assert stored.predict_proba(inputs) == expected
    assert pickle.loads(pickle.dumps(stored)).predict_proba(inputs) == expected
    correction = getattr(stored, "correction_", stored)
    assert "baseline" in str(correction)
    assert "<table" in correction._repr_html_()
    correction.save("run")
    assert np.array_equal(alphanet_pl.load("run").weight, correction.weight)
    assert cli("explain", "run").out


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_shows_its_parameters_and_can_be_cloned(name):
    from sklearn.base import clone

    stored, inputs, _ = unpickled(name)
    assert repr(clone(stored)) == repr(stored)
    chosen = stored.classes_[stored.decision_function(inputs).argmax(axis=1)]
    assert np.array_equal(stored.predict(inputs), chosen)


def test_a_comparison_keeps_its_table_and_its_recommendation():
    stored, inputs, expected = unpickled("comparison")
    assert stored.correction.predict_proba(inputs) == expected
    assert all(name in repr(stored) for name in stored.corrections)
    assert "Recommended" in stored._repr_html_()


def test_a_folder_made_from_scores_still_takes_scores():
    _, inputs, expected = unpickled("from_scores")
    assert alphanet_pl.load(FIXTURES / "run_from_scores").predict_proba(inputs) == expected


def test_stored_scores_and_rules_give_the_answers_that_they_gave(tmp_path):
    folder = ROOT / "tests/fixtures/pickled_format_4"
    content = pickle.loads(gzip.decompress((folder / "from_scores.pkl.gz").read_bytes()))
    inputs = content["inputs"]
    assert np.array_equal(content["rule"].predict(inputs), content["sets"])
    for index, each in enumerate([content["stored"], alphanet_pl.load(folder / "run_with_rules")]):
        each.save(tmp_path / str(index))
        rules = (tmp_path / str(index) / "rules.json").read_bytes()
        assert rules == (folder / "run_with_rules/rules.json").read_bytes()
        assert each.predict_proba(inputs) == pytest.approx(content["probabilities"], abs=1e-6)
        assert np.array_equal(each.prediction_sets(0.8).predict(inputs), content["sets"])
        assert np.array_equal(each.abstain(0.6).predict(inputs)[1], content["accepted"])


def test_a_folder_made_from_a_pipeline_takes_its_features():
    _, texts, expected = unpickled("from_a_pipeline")
    steps = unpickled("estimator_of_a_pipeline")[0].estimator_[:-1]
    loaded = alphanet_pl.load(FIXTURES / "run_from_a_pipeline")
    assert loaded.predict_proba(steps.transform(texts)) == expected

"""Run folders in format 2. The fixtures hold generated data, and are never made again."""

import json
import shutil

import numpy as np
import pytest

import alphanet_pl
from tests.toy import ROOT


@pytest.fixture(autouse=True)
def expected(cli, unrendered_figures):
    shutil.copytree(ROOT / "tests/fixtures/run_format_2", ".", dirs_exist_ok=True)
    return np.load("expected.npz")


def test_a_multilabel_run_predicts_as_it_did_and_is_reported(cli, expected):
    fixed, features = alphanet_pl.load("multilabel"), expected["features"]
    assert fixed.metrics["format"] == 2
    assert np.array_equal(fixed.predict(features), expected["predicted"])
    np.testing.assert_allclose(fixed.predict_proba(features), expected["probabilities"], atol=1e-5)
    assert "index.html" in cli("report", "multilabel").out


def test_a_run_that_holds_only_biases_predicts_as_it_did(expected):
    fixed = alphanet_pl.load("scores")
    assert fixed.predict(expected["scores"]).tolist() == expected["labels"].tolist()
    assert fixed.linear().weight.shape == (513, 513)


def test_a_later_format_is_refused(cli, tmp_path):
    path = tmp_path / "scores/metrics.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 3}))
    assert "format" in cli.refusal("explain", "scores")

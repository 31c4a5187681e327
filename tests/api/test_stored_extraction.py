"""A result of `extract` that an earlier release pickled. It names modules that have moved."""

import json
import subprocess
import sys

import pytest
import torch

from tests.toy import ROOT

FOLDER = ROOT / "tests/fixtures/pickled_extraction_1"
# In a new process, so that unpickling is what imports the package.
CORRECT = """
import gzip, json, pickle, sys
extraction = pickle.load(gzip.open(sys.argv[1]))
import alphanet_pl
fixed = alphanet_pl.correct(*extraction, method="logit_adjust")
print(json.dumps([fixed.classes, fixed.weight.tolist(), fixed.bias.tolist(), fixed.metrics]))
"""


def test_it_opens_with_its_classes_groups_and_bias_free_layer():
    command = [sys.executable, "-c", CORRECT, FOLDER / "extraction.pkl.gz"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    classes, weight, bias, metrics = json.loads(printed)
    expected = json.loads((FOLDER / "expected.json").read_text())
    assert (classes, metrics["fingerprint"]) == (expected["classes"], expected["fingerprint"])
    torch.testing.assert_close(torch.tensor(weight), torch.tensor(expected["weight"]))
    assert bias == expected["bias"] == [0] * 5
    assert metrics["result"]["test"]["top1"]["overall"] == pytest.approx(expected["test_top1"])

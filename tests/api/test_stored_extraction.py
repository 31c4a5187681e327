"""Pickled results of `extract`. Format 1 names modules that have moved."""

import gzip
import json
import pickle
import subprocess
import sys

import pytest
import torch

from alphanet_pl import correct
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


@pytest.mark.system
def test_it_opens_with_its_classes_groups_and_bias_free_layer():
    command = [sys.executable, "-c", CORRECT, FOLDER / "extraction.pkl.gz"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    classes, weight, bias, metrics = json.loads(printed)
    expected = json.loads((FOLDER / "expected.json").read_text())
    assert (classes, metrics["fingerprint"]) == (expected["classes"], expected["fingerprint"])
    torch.testing.assert_close(torch.tensor(weight), torch.tensor(expected["weight"]))
    assert bias == expected["bias"] == [0] * 5
    assert metrics["result"]["test"]["top1"]["overall"] == pytest.approx(expected["test_top1"])


def test_format_2_keeps_the_groups_and_true_counts_with_the_labels():
    path = ROOT / "tests/fixtures/pickled_extraction_2/extraction.pkl.gz"
    head, train, val, _ = pickle.loads(gzip.decompress(path.read_bytes()))
    seen = []
    correct(head, train, val, method=lambda problem: seen.append(problem) or problem.head)
    assert seen[0].counts.tolist() == [160, 30, 10]
    assert len(seen[0].train) < 200
    assert seen[0].val.groups.bincount().tolist() == [10] * 10

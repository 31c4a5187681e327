"""`compare` with a grid of settings."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl import InputError, compare, correct
from alphanet_pl.core.samples import Features, Samples, Shard
from alphanet_pl.runs.standings import _Judge


def test_the_best_point_on_validation_data_is_chosen_whatever_the_test_labels(toy):
    parts = toy.parts | {"test": (toy.parts["test"][0], np.roll(toy.parts["test"][1], 1))}
    found = compare(toy.head, **parts, method="shift", amount=[-9.0, 2.5, 30.0], k=[2, 3], epochs=1)
    assert found.table.loc["shift", "selected"] == "amount=2.5"
    chosen = correct(toy.head, **toy.parts, method="shift", amount=2.5)
    assert torch.equal(found.corrections["shift"].bias, chosen.bias)
    k = found.corrections["alphanet"].metrics["settings"]["k"]
    assert found.table.loc["alphanet", "selected"] == f"k={k}"
    assert found.corrections["baseline"].metrics["method"] == "baseline"


def test_the_command_takes_a_grid_and_keeps_every_run(cli, toy):
    data = toy.save("data")
    cli("compare", *data, "k=2,3", "epochs=1", "--out", "out", "--brief")
    assert sorted(p.name for p in Path("out").glob("alphanet*")) == ["alphanet,k=2", "alphanet,k=3"]
    rows = json.loads(Path("out/comparison.json").read_text())["rows"]
    assert next(r for r in rows if r["method"] == "alphanet")["selected"] in ("k=2", "k=3")
    assert "seed has several values" in cli.refusal("compare", *data, "seed=0,1")


def test_a_bad_value_in_a_grid_is_refused_before_any_work(toy):
    with pytest.raises(InputError, match="k=0 is not possible"):
        compare(toy.head, **toy.parts, k=[3, 0])


def test_choosing_among_guesses_scores_no_better_than_guessing():
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(300) % 2
    judge = _Judge(Samples(Features([Shard(np.zeros((300, 1)), "val")]), labels), "accuracy")
    fair, best = [], []
    for _ in range(10):
        grid = list(torch.randint(2, (20, 300), generator=generator))
        index, score = judge.choose(grid)
        fair.append(score.value)
        best.append(judge.score(grid[index]).value)
    assert np.mean(fair) < 52 < 54 < np.mean(best)


def test_a_baseline_that_one_layer_cannot_hold_is_listed_and_never_returned(toy):
    found = compare(toy.head, None, toy.parts["val"], toy.parts["test"], class_map={1: 0})
    assert "baseline" in found.table.index
    assert "baseline" not in found.corrections
    with pytest.raises(InputError, match="does not take min_recall"):
        compare(toy.head, **toy.parts, min_recall={1: 0.5})

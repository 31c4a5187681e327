"""Reports on runs whose classes changed, that had no training data, or that are multilabel."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import alphanet_pl
from alphanet_pl.report.figures.curves import plot_tradeoff
from alphanet_pl.runs.folder import Run

pytestmark = pytest.mark.usefixtures("unrendered_figures")


def figures(run):
    return {path.stem for path in Path(run, "report/figures").iterdir()}


def test_added_merged_and_retired_classes(cli, toy):
    head = toy.weight[:-1], toy.bias[:-1]
    options = {"method": "shift", "new_classes": "add", "class_map": {1: 2, 5: None}}
    fixed = alphanet_pl.correct(head, **toy.parts, **options)
    fixed.save("run")
    features, labels = toy.parts["test"]
    recall = 100 * np.mean(np.asarray(fixed.predict(features))[labels == 11] == 11)

    added = cli("explain", "run", 11).out
    assert "was added" in added
    assert f"0.0% before, {recall:.1f}% after" in added
    assert (
        "measured on 30 samples\nIt replaces the present model's 1, 2"
        in cli("explain", "run", 1).out
    )
    assert "was retired" in cli.refusal("explain", "run", 5)
    refusal = cli.refusal("explain", "run", "zebra")
    assert "labels 0, 2, 3, 4, 6," in refusal
    assert "merged or renamed" in refusal
    cli("report", "run")
    page = Path("run/report/index.html").read_text()
    assert "Added: 11. Merged: 1 + 2 → 2. Retired: 5." in page
    assert f"whose mean accuracy is now {recall:.1f}%" in page
    cli("table", "run", "--show", "nll")
    assert pd.read_csv("run/table/table.csv")["mean"].isna().tolist() == [True, False]


def test_no_training_data(cli, toy):
    fixed = alphanet_pl.correct(toy.head, None, toy.parts["val"], toy.parts["test"], method="stack")
    fixed.save("run")
    cli("report", "run")
    assert "class sizes are estimated" in Path("run/report/index.html").read_text()
    assert "class_changes" in figures("run")
    assert not {"bins", "distance", "flow_feature"} & figures("run")
    assert "training samples" not in cli("explain", "run", 1).out


def test_a_summary_names_the_data_set_that_it_leaves_out(cli, toy):
    source = [*toy.save("data"), "method=shift"]
    cli.run("runs/a", *source, "data.name=a")
    cli.run("runs/b", *source, "data.name=b", "data.few_below=10")
    cli.run("runs/c", *source, "data.name=c", "data.few_below=5", "objective=f1_macro")
    cli("report", "runs")
    assert "This summary leaves out c," in Path("runs/report/index.html").read_text()


def test_the_trade_off_plot_shows_a_very_costly_correction(cli, toy):
    with pytest.warns(alphanet_pl.CorrectionWarning):
        alphanet_pl.correct(toy.head, **toy.parts, method="shift", amount=30).save("run")
    axes = plot_tradeoff({"shift": [Run.open(Path("run"))]}).draw().axes[0]
    assert axes.get_xlim()[0] <= axes.lines[-1].get_xdata()[0] < axes.get_xlim()[1] - 30


def test_multilabel_results_equal_scikit_learns(cli, toy):
    from sklearn.metrics import precision_recall_fscore_support

    parts = {
        split: (
            features,
            np.eye(12, dtype=int)[labels] | (features[:, :1] > 1) * np.eye(12, dtype=int)[0],
        )
        for split, (features, labels) in toy.parts.items()
    }
    fixed = alphanet_pl.correct((toy.weight, toy.bias - 6), **parts, method="threshold")
    fixed.save("run")
    features, truth = parts["test"]
    predicted = np.asarray(fixed.predict(features))
    expected = 100 * np.array(
        precision_recall_fscore_support(truth, predicted, zero_division=0)[:3]
    )

    out = cli("explain", "run", 4).out
    for title, values in zip(("Precision", "Recall", "F1"), expected, strict=True):
        assert re.search(rf"{title}: .* before, {values[4]:.1f}% after", out)
    cli("table", "run")
    row = pd.read_csv("run/table/table.csv").iloc[1]
    assert (row.metric, row["mean"]) == ("f1_macro", pytest.approx(expected[2].mean()))
    assert "No run has a value for top1" in cli.refusal("table", "run", "--by", "top1")
    cli("report", "run")
    assert {"headline", "by_frequency", "thresholds", "precision"} <= figures("run")
    assert not {"curves", "mixes", "coverage", "bins"} & figures("run")
    rare = pd.read_csv("run/report/tables/rare_classes.csv")
    np.testing.assert_allclose(rare.after, expected[2][rare["class"]], atol=1e-3)

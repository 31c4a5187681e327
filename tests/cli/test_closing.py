"""What a run and `compare` say at the end."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from alphanet_pl import compare
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.report.recommendation import word_recommendation
from alphanet_pl.runs.standings import Standings
from tests.methods.names import SINGLE_LABEL_METHODS
from tests.toy import ROOT, Toy

BINARY = Toy(seed=2, counts=(1000, 15), width=4, each=(2000, 30))


def words(text):
    return " ".join(text.split())


def test_the_demo_is_small_quiet_and_tells_what_it_cost(cli):
    demo = ROOT / "src/alphanet_pl/adapters/files/demo"
    assert sum(path.stat().st_size for path in demo.iterdir()) < 4e6
    finished = cli("hydra.run.dir=run")
    metrics = json.loads(Path("run/metrics.json").read_text())
    before, after = (metrics[side]["test"]["top1"] for side in ("baseline", "result"))
    assert after["few"] > before["few"] + 15
    change = " ".join(f"{after[s] - before[s]:+.1f}" for s in ("few", "medium", "many", "overall"))
    assert f"change {change}" in words(finished.out)
    assert f"gives {metrics['tradeoff']['test']['few_by_plain_shift']:.1f}%" in finished.out
    assert "samples 3,000 3,500 3,500 10,000 classes 30 35 35 100" in words(finished.out)
    assert "balanced accuracy" not in finished.out
    assert (len(finished.out.splitlines()) < 24, finished.err) == (True, "")


def test_skewed_data_shows_every_measure_and_what_the_objective_cost(cli):
    out = cli(*BINARY.save("data"), "method=shift", "hydra.run.dir=run").out
    result = json.loads(Path("run/metrics.json").read_text())["result"]["test"]
    for measure in ("top1", "balanced_accuracy", "f1_macro", "precision_macro"):
        few, many, overall = (result[measure][split] for split in ("few", "many", "overall"))
        assert f"result {few:.1f} – {many:.1f} {overall:.1f}" in words(out)
    assert "use objective=f1_macro" in out


def test_a_result_under_the_baseline_says_so(cli, toy):
    harmful = [*toy.save("data"), "method=shift", "method.amount=30"]
    assert "Warning: Over all classes, balanced accuracy fell by" in cli(*harmful).out
    sweep = cli("-m", *harmful[:-1], "method.amount=30,40").out
    assert sweep.count("balanced accuracy fell by") == 1
    assert "Warning for data+head: " in sweep
    assert "Warning" not in cli(*toy.save("data"), "method=shift").out


def test_a_budget_that_base_classes_pay_far_more_for_says_so(cli, toy):
    source = [*toy.save("data"), "method=shift"]
    assert "far more than budget=1 suggests" in cli(*source, "budget=1").out
    assert "within the base budget of 1" in cli(*source, "base_budget=1").out


def test_validation_figures_are_held_out_or_marked(cli, toy, unrendered_figures):
    del toy.parts["test"]
    source = toy.save("data")
    assert "was fitted on these samples" in cli(*source, "method=blend", "hydra.run.dir=r/b").out
    out = cli(*source, "method=stack", "hydra.run.dir=r/stack").out
    held_out = json.loads(Path("r/stack/metrics.json").read_text())["held_out"]["top1"]
    row = " ".join(f"{held_out[split]:.1f}" for split in ("few", "medium", "many", "overall"))
    assert "held-out validation results" in out
    assert f"result {row}" in words(out)
    cli("report", "r")
    table = pd.read_csv("r/report/tables/top1.csv").set_index("method")
    assert table.overall["stack"] == pytest.approx(held_out["overall"], abs=1e-3)
    assert "fit blend, whose results" in Path("r/report/index.html").read_text()


def test_compare_ranks_without_test_data_and_the_report_leads_with_its_choice(
    cli, toy, unrendered_figures
):
    first = cli("compare", *toy.save("data"), "epochs=5", "--out", "a")
    table = pd.read_csv("a/compare.csv").set_index("method")
    compared = [name for name in SINGLE_LABEL_METHODS if name != "marc"]
    assert {*table.index} == {"baseline", *compared, "logit_adjust_rare"}
    assert table["held-out"].is_monotonic_decreasing
    for name in compared:
        result = json.loads(Path("a", name, "metrics.json").read_text())["result"]["test"]
        assert (table.few[name], table.f1_macro[name]) == pytest.approx(
            (result["top1"]["few"], result["f1_macro"]["overall"]), abs=1e-3
        )
    chosen = json.loads(Path("a/comparison.json").read_text())["recommended"]
    assert first.out.splitlines()[-1].startswith(f"Files: a/{chosen} ")
    cli("report", "a")
    top = Path("a/report/index.html").read_text().partition('<details class="section"')[0]
    assert f'<p class="answer">With {chosen.removesuffix("_rare")}' in top
    assert "With alphanet" in top
    assert "+sweep" not in top

    test = toy.parts["test"][0], np.roll(toy.parts["test"][1], 1)
    again = compare(toy.head, **toy.parts | {"test": test}, method="alphanet", epochs=5)
    assert again.recommended == chosen
    assert again.table["held-out"].to_dict() == pytest.approx(table["held-out"].to_dict(), abs=1e-3)
    assert again.correction is again.corrections[chosen]
    assert "<table" in again._repr_html_()
    assert "Recommended" in repr(again)


def test_training_data_alone_is_enough_to_compare(cli):
    toy = Toy(counts=(30, 6, 25), width=3)
    toy.parts = {"train": toy.parts["train"]}
    out = cli("compare", *toy.save("data"), "k=9", "objective=f1_macro", "--out", "a").out
    assert "Recommended for macro-F1" in out
    assert "a plain logistic head stood in" in out
    assert "Left out: alphanet. k=9" in out


@pytest.mark.parametrize(
    ("right", "recommended", "says"),
    [
        ({"baseline": 500, "shift": 550, "stack": 600}, "stack", "+10.0 points"),
        ({"baseline": 500, "shift": 602, "stack": 600}, "stack", "shift scored 0.2 more"),
        ({"baseline": 500, "shift": 502, "stack": 503}, "stack", "no better than the baseline"),
        ({"baseline": 502, "shift": 500, "stack": 500}, "stack", "The baseline scored 0.2 more"),
        ({"baseline": 500, "ncm": 640, "crt": 650, "stack": 600}, "crt", "default, by +5.0"),
        ({"baseline": 650, "shift": 600, "stack": 600}, "baseline", "keep the baseline"),
        ({"baseline": 650, "shift": 651, "stack": 600}, "shift", "no better than the baseline"),
        ({"baseline": 500, "shift": 550, "ncm": 540}, "shift", "could not run"),
    ],
)
def test_stack_is_recommended_unless_it_is_beaten_beyond_chance(right, recommended, says):
    labels = np.zeros(1000, dtype=int)
    scores = {
        name: Estimate.of((np.arange(1000) >= count).astype(int), labels, "accuracy")
        for name, count in right.items()
    }
    runs = {name: {} for name in right if name != "baseline"}
    standings = Standings("accuracy", runs, scores, 1000, None)
    assert standings.recommended == recommended
    advice = word_recommendation(standings)
    assert says in advice
    is_unsure = recommended != "baseline" and right[recommended] - right["baseline"] < 5
    assert ("no better than the baseline" in advice) == is_unsure


def test_with_nothing_to_hold_out_the_recommendation_is_called_a_default():
    standings = Standings("accuracy", {"shift": {}, "stack": {}}, {}, 0, "There is no data")
    assert standings.recommended == "stack"
    assert "nothing was compared" in word_recommendation(standings)

"""`held_out_proba`, `prediction_sets` and `abstain`, from Python and the command line."""

import io
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import alphanet_pl
from alphanet_pl import CorrectionWarning, InputError, correct
from alphanet_pl.decisions import evidence
from tests.toy import COUNTS, FEW, ROOT, Toy

TOY = Toy(each=[count // 2 + 8 for count in COUNTS])
NAMES = np.array([*"abcdefghijkl"])
TRAIN, VAL, TEST = ((features, NAMES[labels]) for features, labels in TOY.parts.values())
FEATURES, ROWS = TOY.parts["test"]


def corrected(method="stack", val=VAL, test=TEST, **options):
    return correct(TOY.head, TRAIN, val, test, classes=NAMES, method=method, **options)


@pytest.fixture(scope="module")
def fixed():
    return corrected()


def test_held_out_probabilities_are_those_of_the_out_of_fold_metrics(fixed):
    probabilities, labels = fixed.held_out_proba()
    assert np.array_equal(labels, VAL[1])
    assert np.array_equal(fixed.held_out_rows, np.arange(len(labels)))
    accuracy = 100 * (NAMES[probabilities.argmax(axis=1)] == labels).mean()
    assert accuracy == pytest.approx(fixed.metrics["held_out"]["top1"]["overall"])
    assert "trained on the validation rows too" in str(fixed)


def test_held_out_rows_are_those_of_the_users_file(cli):
    overrides = TOY.save("data")
    Path("data/val.npz").unlink()
    features, labels = TOY.parts["val"]
    table = pd.DataFrame(features).add_prefix("x").assign(label=pd.array(labels, "Int64"))
    table.iloc[2], table.loc[5, "label"] = np.nan, 99
    table.to_csv("data/val.csv", index=False)
    cli.run("run", *overrides, "method=ncm")
    rows = alphanet_pl.load("run").held_out_rows
    assert rows.tolist() == [row for row in range(len(table)) if row not in (2, 5)]


def test_a_method_that_memorises_validation_data_is_refitted_on_request(tmp_path):
    calls = []

    def memorise(problem):
        calls.append(len(problem.val))
        return problem.head

    fixed = corrected(memorise)
    fixed.save(tmp_path / "early")
    assert calls == [len(VAL[1])]
    with pytest.raises(InputError, match="keep_scores=True"):
        alphanet_pl.load(tmp_path / "early").abstain()
    fixed.held_out_proba(), fixed.prediction_sets()
    assert (len(calls), sum(calls)) == (4, 3 * len(VAL[1]))
    pickle.loads(pickle.dumps(corrected(memorise, keep_scores=True))).prediction_sets()


def test_beyond_a_size_only_each_samples_label_and_best_classes_are_kept(monkeypatch):
    whole = corrected("ncm")
    expected = whole.predict_proba(VAL[0])
    assert whole.held_out_proba()[0] == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr(evidence, "_MAX_PROBABILITIES", 0)
    monkeypatch.setattr(evidence, "_CLASSES_KEPT", 4)
    short = corrected("ncm")
    found, rows = short.held_out_proba()[0], np.arange(len(expected))
    assert found.sum(axis=1) == pytest.approx(1, abs=1e-5)
    for columns in (TOY.parts["val"][1], expected.argmax(axis=1)):
        assert found[rows, columns] == pytest.approx(expected[rows, columns], abs=1e-5)
    assert max(len({*row}) for row in found) == 5
    assert short.prediction_sets().as_dict() == whole.prediction_sets().as_dict()


@pytest.mark.parametrize("average", ["macro", "micro"])
def test_sets_score_what_they_print_and_follow_the_documented_formula(fixed, average):
    rule = fixed.prediction_sets(0.9, average)
    sets, numbers = rule.predict(FEATURES), json.loads(json.dumps(rule.as_dict()))
    scores = FEATURES @ fixed.weight.numpy().T + fixed.bias.numpy()
    chances = softmax(numbers["scale"] * scores + numbers["offsets"], axis=1)
    assert np.array_equal(sets, chances / numbers["divisors"] >= numbers["threshold"])
    is_covered, is_rare = sets[np.arange(len(ROWS)), ROWS], np.isin(ROWS, FEW)
    by_class = 100 * np.bincount(ROWS, is_covered) / np.bincount(ROWS)
    for name, overall, few in (
        ("class_coverage", by_class.mean(), by_class[FEW].mean()),
        ("sample_coverage", 100 * is_covered.mean(), 100 * is_covered[is_rare].mean()),
        ("set_size", sets.sum(axis=1).mean(), sets[is_rare].sum(axis=1).mean()),
    ):
        found = rule.metrics[name]
        assert (found["overall"], found["few"]) == pytest.approx((overall, few))
        assert f"{few:.1f}" in str(rule)


def test_abstention_scores_what_it_prints(fixed):
    rule = fixed.abstain(0.85, 0.8)
    labels, accepted = rule.predict(FEATURES)
    assert np.array_equal(labels, fixed.predict(FEATURES))
    share, precision = 100 * accepted.mean(), 100 * (labels == TEST[1])[accepted].mean()
    assert 20 < share < 100
    assert f"accepts {share:.1f}% of the answers, and {precision:.1f}% of those" in str(rule)
    assert "<table>" in rule._repr_html_()


def test_rules_are_calibrated_whatever_the_objective_and_the_preferences(fixed):
    expected = fixed.prediction_sets().predict(FEATURES)
    for options in ({"objective": "accuracy"}, {"class_weight": {"b": 30, "c": 0}}):
        assert (corrected(**options).prediction_sets().predict(FEATURES) != expected).mean() < 0.002


def test_rules_work_from_scores_on_any_scale():
    def sets(scale):
        val, test = (scale * (x @ TOY.weight.T + TOY.bias) for x in (VAL[0], FEATURES))
        pair, options = (val, TOY.parts["val"][1]), {"kind": "logits", "tau": 0}
        return alphanet_pl.correct_scores(pair, COUNTS, **options).prediction_sets().predict(test)

    assert np.array_equal(sets(1), sets(1 / 32))


def test_targets_that_the_data_cannot_support_say_why(fixed):
    for precision, why in ((0.999, "at least 2,302 validation"), (0.99, "only shows a precision")):
        with pytest.warns(CorrectionWarning, match=why) as caught:
            rule = fixed.abstain(precision)
        assert (rule.threshold, caught[0].filename) == (None, __file__)
        assert not rule.predict(FEATURES)[1].any()
    with pytest.warns(CorrectionWarning, match="Every set holds all classes"):
        rule = fixed.prediction_sets(0.999)
    assert rule.predict(FEATURES).all()
    assert rule.metrics["set_size"]["overall"] == len(NAMES)


def test_bad_requests_are_named(fixed):
    for call, message in (
        (lambda: fixed.prediction_sets(90), "coverage=90 is not possible"),
        (lambda: fixed.prediction_sets(average="mean"), "macro, micro"),
        (lambda: fixed.abstain(confidence=1), "confidence=1 is not possible"),
        (corrected("ncm", None).abstain, "without validation data"),
        (alphanet_pl.load(ROOT / "tests/fixtures/format_1/run").held_out_proba, "Earlier releases"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_rules_are_saved_with_the_run_and_the_commands_apply_them(cli):
    fixed = corrected("logit_adjust", test=None)
    sets, gate = fixed.prediction_sets(0.6, "micro"), fixed.abstain(0.8)
    assert "out-of-fold validation results" in str(sets)
    fixed.save("run")
    stored = Path("run/rules.json").read_text()
    assert json.loads(stored)["rules"] == [sets.as_dict(), gate.as_dict()]
    assert alphanet_pl.load("run").abstain(0.8).as_dict() == gate.as_dict()
    assert b"alphanet_pl." not in pickle.dumps(sets)
    assert np.array_equal(
        pickle.loads(pickle.dumps(sets)).predict(FEATURES), sets.predict(FEATURES)
    )
    assert cli("rule", "run", "--precision", 0.8).out.startswith(str(gate))
    assert Path("run/rules.json").read_text() == stored

    np.save("new.npy", FEATURES)
    predict = ("predict", "run", "new.npy")
    table = pd.read_csv(io.StringIO(cli(*predict, "--coverage", 0.6, "--average", "micro").out))
    listed = [set(labels.dropna()) for _, labels in table.groupby("row").label]
    assert listed == [set(NAMES[row]) for row in sets.predict(FEATURES)]
    assert set() in listed
    for _ in range(2):
        cli(*predict, "--precision", 0.8, "--out", "out.csv")
    table, (labels, accepted) = pd.read_csv("out.csv"), gate.predict(FEATURES)
    assert (table.label.tolist(), table.accepted.tolist()) == (labels.tolist(), accepted.tolist())
    assert "--coverage 90.0 is not" in cli.refusal(*predict, "--coverage", 90)
    assert "only applies with --precision" in cli.refusal(*predict, "--confidence", 0.9)


def test_a_sweeps_jobs_keep_their_scores_if_they_cross_fit_or_on_request(cli):
    source = ("-m", *TOY.save("data"))
    cli(*source, "method=ncm,gda", "hydra.sweep.dir=plain", "hydra.sweep.subdir=${hydra.job.num}")
    assert "keep_scores=True" in cli.refusal("rule", "plain/0", "--coverage", 0.9)
    cli("rule", "plain/1", "--coverage", 0.9)
    cli(*source, "method=ncm", "keep_scores=true", "hydra.sweep.dir=kept", "hydra.sweep.subdir=0")
    cli("rule", "kept/0", "--coverage", 0.9)


def manual_example(containing):
    page = (ROOT / "docs/decisions.md").read_text()
    return next(c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if containing in c)


def test_the_manuals_recipe_for_serving_needs_only_the_saved_files(cli):
    fixed = corrected("ncm")
    sets, gate = fixed.prediction_sets(), fixed.abstain(0.8)
    fixed.save("fixed")
    names = {"scores": FEATURES @ fixed.weight.numpy().T + fixed.bias.numpy()}
    exec(manual_example("rules.json"), names)
    assert np.array_equal(names["sets"], sets.predict(FEATURES))
    assert np.array_equal(names["accepted"], gate.predict(FEATURES)[1])


def test_the_manuals_cleanlab_recipe_finds_the_wrong_labels():
    pytest.importorskip("cleanlab")
    toy = Toy(width=32, each=20)
    train, (features, labels), _ = toy.parts.values()
    wrong = np.arange(10, len(labels), 23)
    labels[wrong] = (labels[wrong] + 5) % len(NAMES)
    # These copies of training rows are left out, so that later rows move up.
    features[:3], labels[:3] = train[0][:3], train[1][:3]
    train, val = (train[0], NAMES[train[1]]), (features, NAMES[labels])
    names = {"fixed": correct(toy.head, train, val, classes=NAMES, method="stack")}
    exec(manual_example("cleanlab"), names)
    assert len(names["labels"]) == len(labels) - 3
    assert {*names["suspects"]} <= {*wrong}
    assert len(names["suspects"]) > len(wrong) / 2

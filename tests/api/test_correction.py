import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import alphanet_pl
from alphanet_pl import Correction, InputError, correct
from alphanet_pl.core.head import BiasHead
from tests.toy import ROOT, Toy

FIXTURES = ROOT / "tests/fixtures"


def files_of(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def unpickled(name):
    return pickle.loads((FIXTURES / name / "correction.pkl").read_bytes())


def test_probabilities_are_the_softmax_of_the_layer(toy):
    fixed, test = correct(toy.head, **toy.parts, method="blend"), toy.parts["test"][0]
    expected = fixed.linear()(torch.from_numpy(test)).softmax(dim=1).detach()
    for given in (test, torch.from_numpy(test), test.tolist(), sparse.coo_matrix(test)):
        np.testing.assert_allclose(fixed.predict_proba(given), expected, atol=1e-5)
        assert np.array_equal(fixed.predict(given), expected.argmax(dim=1))
    with pytest.raises(InputError, match="width 8"):
        fixed.predict_proba(test[:, :5])


def test_the_objective_and_the_base_budget_are_applied(toy):
    def figures(**options):
        return correct(toy.head, **toy.parts, method="shift", **options).metrics

    assert figures(objective="f1_macro")["objective"] == "f1_macro"
    free, kept = figures(amount=9), figures(amount=9, base_budget=1)
    base = [each["val"]["top1"]["base"] for each in (kept["baseline"], kept["result"])]
    assert free["result"]["val"]["top1"]["base"] < base[0] - 1 <= base[1]
    trained = correct(toy.head, **toy.parts, epochs=2)
    moved = trained.transfer(toy.head, **toy.parts, base_budget=0, objective="accuracy").metrics
    assert moved["result"]["val"]["top1"]["base"] >= base[0]
    assert moved["objective"] == "accuracy"


def test_a_saved_correction_is_the_command_lines_run(cli, toy, unrendered_figures):
    fixed = correct(toy.head, **toy.parts, epochs=2)
    fixed.save("saved/here")
    metrics = cli.run("run", *toy.save("data"), "epochs=2")
    assert metrics | {"data": None} == fixed.metrics | {"data": None}
    saved = files_of("saved/here")
    assert all(files_of("run")[name] == saved[name] for name in saved.keys() - {"metrics.json"})

    cli("report", "saved/here")
    assert "coefficient" in cli("explain", "saved/here", "1").out
    cli("export", "saved/here", "data/head.npz", "--out", "new.npz")
    assert np.array_equal(np.load("new.npz")["weight"], fixed.weight)
    copies = (alphanet_pl.load("saved/here"), pickle.loads(pickle.dumps(fixed)), copy.copy(fixed))
    for index, each in enumerate(copies):
        each.save(f"again{index}")
        assert files_of(f"again{index}") == saved


def test_saving_overwrites_nothing(cli, toy):
    fixed = correct(toy.head, **toy.parts, method="shift")
    fixed.save(".")
    before = files_of(".")
    for taken in (".", "metrics.json"):
        with pytest.raises(InputError, match="left as it is"):
            correct(toy.head, **toy.parts, method="ncm").save(taken)
    assert files_of(".") == before


def test_columns_are_matched_by_name_after_saving_and_pickling(cli, toy):
    frames = {p: (pd.DataFrame(x, columns=[*"abcdefgh"]), y) for p, (x, y) in toy.parts.items()}
    fixed, test = correct(toy.head, **frames, method="shift"), frames["test"][0]
    fixed.save("run")
    for each in (fixed, alphanet_pl.load("run"), pickle.loads(pickle.dumps(fixed))):
        assert np.array_equal(each.predict(test.iloc[:, ::-1]), fixed.predict(test.to_numpy()))
        with pytest.raises(InputError, match=r"\bc\b"):
            each.predict_proba(test.rename(columns={"c": "z"}))


def test_it_shows_as_a_line_and_as_a_table(toy):
    fixed = correct(toy.head, **toy.parts, method="shift")
    few = f"{fixed.metrics['result']['test']['balanced_accuracy']['few']:.1f}"
    assert len(repr(fixed)) < 120
    assert f"→ {few}" in repr(fixed)
    fixed.metrics["notes"].append("<script>&")
    fixed.metrics["warnings"].append("Mind\x1b this.")
    assert few in str(fixed).split()
    assert {"Warning: Mind  this.", "Note: <script>&"} <= {*str(fixed).splitlines()}
    fixed.metrics["data"]["name"] = "<b>"
    page = fixed._repr_html_()
    assert f">{few}</td>" in page
    assert "&lt;script&gt;&amp;" in page
    assert "<b>" not in page
    train, val, _ = toy.parts.values()
    assert "(optimistic)" in repr(correct(toy.head, train, val, method="shift"))
    assert "(held out)" in repr(correct(toy.head, train, val, method="stack"))
    unmeasured = correct(toy.head, toy.parts["train"], method="shift")
    assert repr(unmeasured) == "<Correction 12 × 8 by shift>"
    assert "nothing was measured" in unmeasured._repr_html_()


@pytest.mark.parametrize(("amount", "verb"), [(3, "rose"), (-3, "fell")])
def test_the_printout_opens_with_the_gain_and_its_cost(toy, amount, verb):
    fixed = correct(toy.head, **toy.parts, method="shift", amount=amount)
    before, after = (fixed.metrics[side]["test"]["top1"] for side in ("baseline", "result"))
    change = {g: f"from {before[g]:.1f}% to {after[g]:.1f}%" for g in ("few", "base", "overall")}
    gain, cost = str(fixed).splitlines()[:2]
    assert gain == f"With shift, accuracy on the rare classes {verb} {change['few']}."
    assert change["base"] in cost
    assert cost.endswith(f"{change['overall']}.")


def test_validation_rows_that_the_head_had_seen_are_not_called_held_out(toy):
    fixed = correct(toy.head, toy.parts["train"], toy.parts["val"], method="refit", budget=50)
    assert "held-out validation" in str(fixed)
    fixed.metrics["val_seen"] = True
    assert "held" not in str(fixed) + repr(fixed)
    assert "had already been fitted on these samples" in str(fixed)


def test_one_can_be_built_by_hand(cli):
    built = Correction(torch.eye(2), torch.zeros(2), ["no", "yes"], {})
    assert built.predict([[0.0, 1.0]]).tolist() == ["yes"]
    assert (repr(built), built._repr_html_()) == ("<Correction 2 × 2>", None)
    with pytest.raises(InputError, match="no run to save"):
        built.save("run")


@pytest.mark.parametrize("name", [f"pickled_format_{number}" for number in (1, 2, 3, 4)])
def test_stored_pickles_open_whole(cli, name):
    fixed, other = unpickled(name), Toy(counts=(120, 5, 60, 30, 9, 25, 3), width=4)
    test = other.parts["test"][0]
    expected = fixed.linear()(torch.from_numpy(test)).softmax(dim=1).detach()
    np.testing.assert_allclose(fixed.predict_proba(test), expected, atol=1e-6)
    assert np.array_equal(fixed.predict(test), np.array(fixed.classes)[expected.argmax(dim=1)])
    assert "6 × 4 by alphanet" in repr(fixed)
    assert "<table>" in fixed._repr_html_()
    moved = fixed.transfer(other.head, **other.parts)
    assert np.flatnonzero((moved.weight.numpy() != other.weight).any(axis=1)).tolist() == [1, 4, 6]
    fixed.save("run")
    loaded = alphanet_pl.load("run")
    assert np.array_equal(loaded.predict(test), fixed.predict(test))
    assert torch.equal(loaded.transfer(other.head, **other.parts).weight, moved.weight)


@pytest.mark.parametrize("name", [f"pickled_format_{number}" for number in (2, 3, 4)])
def test_later_pickle_formats_hold_their_run_and_its_columns(cli, name):
    fixed = unpickled(name)
    frame = pd.DataFrame(np.eye(4) * 5, columns=[*"abcd"])
    assert np.array_equal(fixed.predict_proba(frame[[*"dcba"]]), fixed.predict_proba(frame))
    fixed.save("run")
    assert "coefficient" in cli("explain", "run", "b").out


def test_a_pickle_names_no_module_of_ours_but_the_package(toy):
    pickled = pickle.dumps(correct(toy.head, **toy.parts, method="shift"))
    assert b"alphanet_pl." not in pickled


def test_a_correction_of_scores_builds_no_matrix_until_it_is_asked_for(monkeypatch):
    labels = np.arange(0, 600, 10)
    scores = np.random.default_rng(0).normal(4 * np.eye(600)[labels])
    with monkeypatch.context() as patch:
        patch.setattr(BiasHead, "weight", property(lambda _: pytest.fail("built the matrix")))
        fixed = alphanet_pl.correct_scores((scores, labels), np.arange(600) % 50 + 1)
        copied = pickle.loads(pickle.dumps(fixed))
        assert "600 × 600" in repr(copied)
        assert np.array_equal(copied.predict(scores), (scores + fixed.bias.numpy()).argmax(axis=1))
        assert len(copied.suggest(scores, 5, as_frame=True)) == 5
    assert torch.equal(copied.linear().weight, torch.eye(600))


def test_a_later_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("alphanet_pl.api.result.PICKLE_FORMAT", 99)
        later = pickle.dumps(unpickled("pickled_format_2"))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        pickle.loads(later)

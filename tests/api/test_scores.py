import csv
import io
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, log_expit, log_softmax, softmax

import alphanet_pl
from alphanet_pl import InputError, correct, correct_scores
from tests.toy import COUNTS, Toy

FORMS = {
    "logits": lambda logits: logits,
    "probabilities": lambda logits: softmax(logits, axis=1),
    "log_probabilities": lambda logits: log_softmax(logits, axis=1),
}


def scored(toy, form=FORMS["logits"]):
    parts = (toy.parts[part] for part in ("val", "test"))
    return [(form(x @ toy.weight.T + toy.bias), y) for x, y in parts]


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize(
    "options", [{}, {"method": "shift", "budget": 1}, {"objective": "f1_macro", "base_budget": 2}]
)
def test_scores_give_what_features_give(toy, kind, options):
    val, test = scored(toy, FORMS[kind])
    fixed = correct_scores(val, COUNTS, test, **options)
    # From scores, the grid of τ follows their scale. A given τ means the same for both.
    tau = {key: value for key, value in fixed.metrics["chosen"].items() if key == "tau"}
    whole = correct(toy.head, **toy.parts, **{"method": "logit_adjust", **tau, **options})
    assert fixed.metrics["inputs"] == kind
    assert fixed.metrics["result"]["test"]["top1"] == whole.metrics["result"]["test"]["top1"]
    expected = whole.predict_proba(toy.parts["test"][0])
    np.testing.assert_allclose(fixed.predict_proba(test[0]), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "form"), [("auto", np.positive), ("auto", expit), ("log_probabilities", log_expit)]
)
def test_a_single_column_scores_the_second_class(kind, form):
    toy = Toy(counts=(400, 10), width=5, each=60)
    toy.bias[1] += 3
    val, test = scored(toy, lambda logits: form(np.diff(logits.astype(float))[:, 0]))
    fixed = correct_scores(val, [400, 10], test, kind=kind)
    whole = correct(toy.head, **toy.parts, method="logit_adjust", **fixed.metrics["chosen"])
    assert whole.metrics["chosen"]["tau"] > 0
    expected = whole.predict_proba(toy.parts["test"][0])
    np.testing.assert_allclose(fixed.predict_proba(test[0]), expected, atol=1e-3)


def test_a_correction_of_many_classes_holds_and_saves_only_biases(tmp_path):
    generator = np.random.default_rng(0)
    labels = generator.integers(3000, size=200)
    scores = generator.normal(size=(200, 3000)).astype(np.float32)
    scores[np.arange(200), labels] += 4
    fixed = correct_scores((scores, labels), np.arange(1, 3001) // 30 + 1, tau=0.5)
    fixed.save(tmp_path)
    assert len(pickle.dumps(fixed)) < 4e6  # The identity matrix would take 36 MB.
    assert (tmp_path / "classifier.safetensors").stat().st_size < 13_000
    loaded = alphanet_pl.load(tmp_path)
    expected = (scores + fixed.bias.numpy()).argmax(axis=1)
    assert np.array_equal(loaded.predict(scores), expected)
    assert np.array_equal(loaded.linear()(torch.from_numpy(scores)).argmax(dim=1), expected)


def test_zeros_and_masked_classes_stay_impossible(toy):
    val, test = scored(toy, lambda logits: softmax(logits, axis=1).round(3))
    found = correct_scores(val, COUNTS).predict_proba(test[0])
    assert (test[0] == 0).any()
    assert found[test[0] == 0].max() < 1e-20
    with np.errstate(divide="ignore"):
        logs = np.log(val[0]), np.log(test[0])
    for offset in (0, 3):
        again = correct_scores((logs[0] + offset, val[1]), COUNTS).predict_proba(logs[1] + offset)
        np.testing.assert_allclose(again, found, atol=1e-5)


def test_the_kind_is_kept_by_pickles_folders_and_the_predict_command(cli, toy):
    val, (test, _) = scored(toy, FORMS["probabilities"])
    fixed = correct_scores(val, COUNTS)
    fixed.save("run")
    expected = fixed.predict_proba(test)
    for each in (alphanet_pl.load("run"), pickle.loads(pickle.dumps(fixed))):
        assert np.array_equal(each.predict_proba(test), expected)
    np.save("new.npy", test)
    rows = list(csv.DictReader(io.StringIO(cli("predict", "run", "new.npy", "--top-k", "1").out)))
    assert [int(row["label"]) for row in rows] == expected.argmax(axis=1).tolist()
    chances = [float(row["probability"]) for row in rows]
    np.testing.assert_allclose(chances, expected.max(axis=1), atol=1e-5)
    np.save("logits.npy", np.log(test))
    assert "takes probabilities" in cli.refusal("predict", "run", "logits.npy")
    assert "before" in cli("explain", "run").out
    with pytest.raises(InputError, match="look like probabilities"):
        correct_scores(scored(toy)[0], COUNTS).predict(test)


def test_counts_by_label_in_any_order(toy):
    (scores, labels), _ = scored(toy)
    words = np.array(["id", "label", *"jihgfedcba"])
    train = pd.Series(words[toy.parts["train"][1]])
    expected = correct_scores((scores, labels), torch.tensor(COUNTS))
    frame = pd.DataFrame(scores, columns=words)
    found = [
        correct_scores((scores, words[labels]), Counter(train), classes=words),
        correct_scores((frame, words[labels]), train.value_counts()),
        correct_scores((frame, words[labels]), COUNTS),
        correct_scores((frame.set_axis(range(11, -1, -1), axis=1), 11 - labels), COUNTS),
        correct_scores((scores, labels), pd.Series(toy.parts["train"][1]).value_counts()),
    ]
    assert all(torch.equal(each.bias, expected.bias) for each in found)
    assert np.array_equal(found[1].predict(frame.iloc[:, ::-1]), words[expected.predict(scores)])
    with pytest.raises(InputError, match=r"classes=\[...\]"):
        correct_scores((scores, words[labels]), Counter(train))


@pytest.mark.parametrize(
    ("form", "options", "cause"),
    [
        (expit, {}, "do not add up to 1.*State kind"),
        (lambda logits: 100 * softmax(logits, axis=1), {}, "percentages"),
        (lambda logits: -np.abs(logits[:, 0]), {"counts": [9, 90]}, "State kind"),
        (np.positive, {"kind": "probabilities"}, "takes probabilities"),
        (np.positive, {"kind": "odds"}, "no kind=odds"),
        (lambda logits: logits * np.nan, {}, "row 0 is nan"),
        (np.positive, {"method": "stack"}, "stack.*Choose from: logit_adjust, shift"),
        (np.positive, {"counts": COUNTS[1:]}, "11 numbers.*12 classes"),
        (np.positive, {"counts": np.divide(COUNTS, sum(COUNTS))}, "not shares"),
        (np.positive, {"counts": [10**8] * 12}, "Divide"),
    ],
)
def test_what_is_unclear_or_impossible_is_refused(toy, form, options, cause):
    with pytest.raises(InputError, match=cause):
        correct_scores(scored(toy, form)[0], **{"counts": COUNTS, **options})

import gzip
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sklearn
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import HashingVectorizer, TfidfVectorizer
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, balanced_accuracy_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score, cross_validate
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.naive_bayes import ComplementNB, MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import alphanet_pl
from alphanet_pl import InputError, correct
from alphanet_pl.adapters.labels.descriptions import tidy_name
from alphanet_pl.methods.selection.folds import held_out
from alphanet_pl.sklearn import LongTailClassifier, _hold_out
from tests.toy import ROOT, Toy

SKEWED = Toy(counts=(400, 300, 200, 12, 10, 8, 6, 1), width=6, each=60)


def texts(seed, counts, words=6000):
    """Each class favours its own twenty words."""
    generator = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(counts)), counts)
    own = 20 * labels[:, None] + generator.integers(20, size=(len(labels), 4))
    rows = np.hstack([own, generator.integers(words, size=(len(labels), 25))])
    return [" ".join(f"w{word}" for word in row) for row in rows], np.array([*"abcde"])[labels]


@pytest.mark.system
@parametrize_with_checks([LongTailClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_beats_its_estimator_on_rare_classes():
    (x, y), test = SKEWED.parts["train"], SKEWED.parts["test"]
    fixed = LongTailClassifier().fit(x, y)
    assert fixed.score(*test) > LogisticRegression().fit(x, y).score(*test) + 0.05
    assert fixed.classes_.tolist() == list(range(8))
    assert np.array_equal(fixed.predict(test[0]), fixed.correction_.predict(test[0]))


def test_in_a_pipeline_a_search_and_cross_validation():
    x, y = Toy(counts=(150, 100, 12, 9)).parts["train"]
    pipeline = make_pipeline(StandardScaler(), LongTailClassifier(LinearSVC()))
    grid = {"longtailclassifier__estimator__C": [0.1, 1]}
    grid["longtailclassifier__method"] = ["shift", "logit_adjust"]
    search = GridSearchCV(pipeline, grid, scoring="balanced_accuracy", cv=2, error_score="raise")
    assert len(set(search.fit(x, y).cv_results_["mean_test_score"])) > 1
    assert cross_val_score(pipeline, x, y, scoring="roc_auc_ovr", cv=2).min() > 0.8


def test_a_frozen_estimator_is_not_validated_on_rows_that_it_may_have_seen():
    train, val, test = SKEWED.parts.values()
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(*train)
    before, frozen = pickle.dumps(model), FrozenEstimator(model)
    seen = LongTailClassifier(frozen).fit(*train)
    assert seen.correction_.metrics["result"]["val"]["top1"]["overall"] is None
    assert seen.score(*test) > model.score(*test)
    stated = LongTailClassifier(frozen).fit(*train, X_val=val[0], y_val=val[1])
    reported = stated.correction_.metrics["baseline"]["val"]["top1"]["overall"]
    assert reported == pytest.approx(100 * model.score(*val), abs=0.01)
    fresh = LongTailClassifier(frozen, validation_fraction=0.5).fit(*val)
    assert fresh.correction_.metrics["support"]["val"]["samples"]["overall"] == len(val[1]) / 2
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("vectoriser", [TfidfVectorizer(), HashingVectorizer(n_features=2**17)])
def test_text_with_wide_sparse_features(vectoriser, monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.objects.projection.DIRECTIONS", 32)
    train, test = texts(0, (200, 150, 15, 12, 10)), texts(1, [30] * 5)
    fixed = LongTailClassifier(make_pipeline(vectoriser, LinearSVC())).fit(*train)
    assert any("37 directions" in note for note in fixed.correction_.metrics["notes"])
    assert fixed.score(*test) > fixed.estimator_.score(*test) + 0.1


def test_a_projection_keeps_the_baseline_and_reports_the_head_that_it_returns(monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.objects.projection.DIRECTIONS", 32)
    train, val, test = texts(0, (200, 150, 15, 12, 10)), texts(1, [9] * 5), texts(2, [30] * 5)
    model = make_pipeline(TfidfVectorizer(), LogisticRegression(C=30)).fit(*train)
    fixed = correct(model, train, val, test, method="blend")
    assert fixed.weight.shape == model[-1].coef_.shape
    assert np.array_equal(fixed.weight[:2], model[-1].coef_[:2].astype(np.float32))
    for side, predictor in (("baseline", model), ("result", fixed)):
        accuracy = 100 * accuracy_score(test[1], predictor.predict(test[0]))
        assert fixed.metrics[side]["test"]["top1"]["overall"] == pytest.approx(accuracy, abs=0.01)


def test_feature_names():
    x, y = SKEWED.parts["train"]
    frame = pd.DataFrame(x, columns=[*"abcdef"])
    fixed = LongTailClassifier(method="shift").fit(frame, pd.Series(y).astype(str))
    assert (fixed.feature_names_in_.tolist(), fixed.n_features_in_) == ([*"abcdef"], 6)
    with pytest.raises(ValueError, match="same order"):
        fixed.predict(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="same order"):
        LongTailClassifier(FrozenEstimator(fixed.estimator_)).fit(frame.iloc[:, ::-1], y)
    assert not hasattr(fixed.fit(x, y), "feature_names_in_")


def test_correct_takes_a_pipeline_and_saves_no_code(cli):
    def table(x, y):
        return pd.DataFrame(x * 9, columns=[*"abcdef"]).assign(shop=np.where(y % 2, "n", "s")), y

    train, val, test = (table(*pair) for pair in SKEWED.parts.values())
    columns = make_column_transformer((OneHotEncoder(), ["shop"]), remainder=StandardScaler())
    model = make_pipeline(columns, "passthrough", make_pipeline(LogisticRegression())).fit(*train)
    fixed = correct(model, train, val, test, method="logit_adjust")
    expected = fixed.predict(test[0])
    for side, labels in (("baseline", model.predict(test[0])), ("result", expected)):
        reported = fixed.metrics[side]["test"]["balanced_accuracy"]["overall"]
        assert reported == pytest.approx(100 * balanced_accuracy_score(test[1], labels), abs=0.01)

    fixed.save("run")
    assert {path.suffix for path in Path("run").iterdir()} == {".json", ".csv", ".safetensors"}
    with pytest.warns(alphanet_pl.CorrectionWarning, match="last step alone"):
        loaded = alphanet_pl.load("run")
    assert np.array_equal(loaded.predict(columns.transform(test[0])), expected)
    model.fit(*table(val[0].iloc[:, :6].to_numpy(), val[1]))
    assert np.array_equal(
        pickle.loads(pickle.dumps(fixed)).predict(test[0].iloc[:, ::-1]), expected
    )
    with pytest.raises(InputError, match="ColumnTransformer failed"):
        fixed.predict(torch.zeros(2, 3).numpy())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": RandomForestClassifier(2)}, "not a linear.*correct_scores"),
        ({"estimator": OneVsOneClassifier(LinearSVC())}, "not a linear.*votes"),
        ({"descriptions": "names"}, "needs a Pipeline that begins with the texts"),
        ({"validation_fraction": 1}, "validation_fraction"),
        ({"objective": "f1"}, "objective=f1"),
        ({"method": "shift", "method_params": {"amont": 1}}, "Did you mean amount"),
    ],
)
def test_bad_parameters(options, cause):
    with pytest.raises(ValueError, match=cause):
        LongTailClassifier(**options).fit(*SKEWED.parts["train"])


@given(st.lists(st.integers(1, 40), min_size=1, max_size=60), st.floats(0, 0.5))
def test_holding_out_takes_its_share_and_empties_no_class(counts, share):
    counts, generator = np.array(counts), np.random.RandomState(0)
    labels = generator.permutation(np.repeat(np.arange(len(counts)), counts))
    taken = np.bincount(labels, held_out(labels, share, generator))
    assert (taken < counts).all()
    assert (np.abs(taken - share * counts) <= 1).all()
    assert abs(taken.sum() - share * counts[counts > 1].sum()) <= 0.501


def test_without_scikit_learn_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "alphanet_pl.sklearn")
    with pytest.raises(ImportError, match=r"pip install '.\[sklearn\]'"):
        importlib.import_module("alphanet_pl.sklearn")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("kind", ["plain", "pipeline", "wide"])
def test_a_classifier_pickled_by_an_earlier_release_predicts_as_it_did(kind):
    path = ROOT / "tests/fixtures/pickled_format_2/classifiers.pkl.gz"
    stored = pickle.loads(gzip.decompress(path.read_bytes()))[kind]
    classifier, samples = stored["classifier"], stored["samples"]
    assert np.array_equal(classifier.predict(samples), stored["labels"])
    np.testing.assert_allclose(classifier.predict_proba(samples), stored["probabilities"])
    assert np.array_equal(classifier.corrected_estimator_.predict(samples), stored["labels"])
    assert clone(classifier).descriptions is None


@pytest.mark.parametrize(
    "estimator",
    [
        OneVsRestClassifier(LogisticRegression(solver="liblinear")),
        RFE(LogisticRegression(), n_features_to_select=4),
        MultinomialNB(),
        ComplementNB(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.parametrize("counts", [(60, 40, 9), (60, 9)])
def test_other_linear_classifiers_are_read_as_they_predict(estimator, counts):
    x, y = Toy(counts=counts).parts["train"]
    model = clone(estimator).fit(x := np.exp(x / 2), y)
    unchanged = correct(model, (x, y), method="logit_adjust", tau=0)
    assert np.array_equal(unchanged.predict(x), model.predict(x))


def test_labels_may_be_an_arrow_array():
    x, y = Toy(counts=(30, 9)).parts["train"]
    labels = pa.array(np.array(["a", "b"])[y])
    fixed = LongTailClassifier(method="shift").fit(
        pa.table(pd.DataFrame(x).add_prefix("f")), labels
    )
    assert fixed.classes_.tolist() == ["a", "b"]


def test_a_label_that_usually_means_unlabelled_gets_a_note():
    x, y = Toy(counts=(30, 30, 30, 9)).parts["train"]

    def notes(labels):
        return " ".join(
            LongTailClassifier(method="shift").fit(x, labels).correction_.metrics["notes"]
        )

    assert "label -1 is one of the classifier's classes" in notes(np.where(y == 0, -1, y))
    assert "-1 is one" not in notes(np.where(y == 0, -1, 1))


def subjects():
    """Three near-copies of each subject."""
    x, y = Toy(counts=(40, 25, 10)).parts["train"]
    groups = np.arange(len(y)).repeat(3)
    return x[groups] + np.random.default_rng(0).normal(0, 0.05, (len(groups), 8)), y[groups], groups


class Recording(LogisticRegression):
    def fit(self, X, y):
        self.rows_ = X
        return super().fit(X, y)


def keeps_subjects_whole(classifier, x, groups):
    seen = np.isin(x[:, 0], classifier.estimator_.rows_[:, 0])
    return not seen.all() and set(np.bincount(groups, seen)) == {0, 3}


def test_groups_and_copies_are_held_out_whole():
    x, y, groups = subjects()
    classifier = LongTailClassifier(Recording(), method="shift")
    assert not keeps_subjects_whole(classifier.fit(x, y), x, groups)
    assert keeps_subjects_whole(classifier.fit(x, y, groups=[f"s{g}" for g in groups]), x, groups)
    assert not classifier.correction_.metrics["warnings"]
    copies = x[3 * groups]
    assert keeps_subjects_whole(classifier.fit(copies, y), copies, groups)
    assert len(classifier.estimator_.rows_) == 0.8 * len(y)


@pytest.mark.parametrize("is_routed", [False, True])
def test_groups_arrive_through_pipelines_and_cross_validation(is_routed):
    x, y, groups = subjects()
    pipeline = make_pipeline("passthrough", LongTailClassifier(Recording(), method="shift"))
    params = {"groups" if is_routed else "longtailclassifier__groups": groups}
    for_splits = {} if is_routed else {"groups": groups}
    with sklearn.config_context(enable_metadata_routing=is_routed):
        options = {"cv": GroupKFold(2), "error_score": "raise"}
        found = cross_validate(
            pipeline, x, y, params=params, return_estimator=True, **for_splits, **options
        )
        search = GridSearchCV(pipeline, {}, **options).fit(x, y, **params | for_splits)
        inner = GridSearchCV(LogisticRegression(), {}, **options)
        LongTailClassifier(inner, method="shift").fit(x, y, groups=groups)
    for fitted in (*found["estimator"], search.best_estimator_):
        assert keeps_subjects_whole(fitted[-1], x, groups)


@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 6)), min_size=1, max_size=80))
def test_holding_out_groups_splits_none_and_empties_no_class(rows):
    groups, labels = np.array(rows).T
    groups = np.unique(groups, return_inverse=True)[1]
    is_held = _hold_out(labels, groups, 0.4, np.random.RandomState(0))
    assert set(labels[~is_held]) == set(labels)
    assert set(groups[is_held]).isdisjoint(groups[~is_held])


SERVE = """
import pickle, sys
class Block:
    def find_spec(self, name, *_):
        if name.partition(".")[0] in ("alphanet_pl", "torch"):
            raise ImportError(name)
sys.meta_path.insert(0, Block())
for model, x, labels, probabilities in pickle.load(sys.stdin.buffer):
    assert (model.predict(x) == labels).all() and (model.predict_proba(x) == probabilities).all()
    print(type(model).__name__)
"""


@pytest.mark.system
def test_the_corrected_estimator_serves_without_this_package_or_torch():
    x, y = Toy(counts=(60, 40, 9)).parts["train"]
    frame = pd.DataFrame(x).add_prefix("f")
    nested = make_pipeline(StandardScaler(), make_pipeline(StandardScaler(), LinearSVC()))
    cases = []
    for estimator, samples, labels in (
        (None, x, y == 2),
        (OneVsRestClassifier(LinearSVC()), frame, np.array(["tea", "ale", "gin"])[y]),
        (nested, frame, 10 * y),
        (make_pipeline(TfidfVectorizer(), LinearSVC()), *texts(0, (40, 30, 9), words=200)),
    ):
        fixed = LongTailClassifier(estimator, method="logit_adjust").fit(samples, labels)
        expected = fixed.predict(samples), fixed.predict_proba(samples)
        assert np.array_equal(expected[0], fixed.correction_.predict(samples))
        np.testing.assert_allclose(expected[1], fixed.correction_.predict_proba(samples), atol=1e-4)
        cases.append((fixed.corrected_estimator_, samples, *expected))
    assert list(cases[-1][0].named_steps) == ["tfidfvectorizer", "linearsvc"]
    served = subprocess.run(
        [sys.executable, "-c", SERVE], input=pickle.dumps(cases), capture_output=True, check=False
    )
    assert served.stdout.split() == [b"LogisticRegression"] * 2 + [b"Pipeline"] * 2, served.stderr


TOPICS = [
    "lost_card",
    "TopUp",
    "cash_fee",
    "new_pin",
    "open_account",
    "bank_transfer",
    "get_refund",
]


def requests(seed, counts):
    """Each text has one of the two words of its class's name."""
    generator, labels = np.random.default_rng(seed), np.repeat(TOPICS[: len(counts)], counts)
    own = [generator.choice(tidy_name(label).split()) for label in labels]
    return [f"{word} w{generator.integers(30)} w{generator.integers(30)}" for word in own], labels


@pytest.mark.parametrize("vectoriser", [TfidfVectorizer(), HashingVectorizer(n_features=2**13)])
def test_descriptions_teach_words_that_no_sample_has(vectoriser, monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.objects.projection.DIRECTIONS", 32)
    train, test = requests(0, (60, 40, 4, 3, 1, 1)), requests(1, [30] * 6)
    pipeline = make_pipeline(vectoriser, LinearSVC())
    plain = LongTailClassifier(pipeline).fit(*train)
    assert any('Try descriptions="names"' in note for note in plain.correction_.metrics["notes"])
    named = LongTailClassifier(pipeline, descriptions="names").fit(*train)
    assert named.score(*test) > plain.score(*test) + 0.05

    texts = {label: tidy_name(label) for label in TOPICS}
    wider = LongTailClassifier(pipeline, descriptions=texts).fit(pd.Series(train[0]), train[1])
    assert wider.classes_.tolist() == sorted(TOPICS)
    assert wider.corrected_estimator_.predict(["a refund"]).tolist() == ["get_refund"]


def test_descriptions_for_a_fitted_pipeline_on_a_table():
    (texts, labels), tfidf = requests(0, (30, 20, 3)), TfidfVectorizer()
    train = pd.DataFrame({"message": texts}), labels
    model = make_pipeline(make_column_transformer((tfidf, "message")), LinearSVC()).fit(*train)
    fixed = correct(model, train, method="refit", descriptions={"TopUp": "top", "cash_fee": "zzz"})
    assert any("no word in the descriptions of 1" in note for note in fixed.metrics["notes"])
    with pytest.raises(InputError, match="'Lost card', which is not the label"):
        correct(model, train, method="refit", descriptions={"Lost card": "a card is gone"})


def test_words_without_samples_survive_a_decomposition_that_gives_nan(monkeypatch):
    def failing(matrix, eigh=torch.linalg.eigh):
        values, vectors = eigh(matrix)
        return values if matrix.dtype == torch.float64 else values * torch.nan, vectors

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    pipeline = make_pipeline(TfidfVectorizer(), LinearSVC())
    named = LongTailClassifier(pipeline, descriptions="names").fit(*requests(0, (30, 20, 1)))
    assert named.predict(["top up"]).tolist() == ["TopUp"]
    pool = ["top up", "top up", "cash fee", "lost card"]
    assert sorted(pool[row] for row in named.correction_.suggest(pool, 3)) == sorted({*pool})

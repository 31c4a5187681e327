"""The numbers that we print for an estimator are those of its own `predict`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, RidgeClassifier, SGDClassifier
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder

from alphanet_pl import InputError, correct
from alphanet_pl.adapters.objects.arrays import read_model_and_data
from alphanet_pl.sklearn import LongTailClassifier
from tests.toy import Toy

TOY = Toy(counts=(150, 90, 30, 12), width=5, each=50)


def with_serial_numbers(x, y):
    frame = pd.DataFrame(x.astype(float)).add_prefix("f")
    return frame.assign(f2=np.round(4e10 + 900 * frame["f2"]).astype(int)), y


def top1(fixed, side):
    return fixed.metrics[side]["val"]["top1"]["overall"]


@pytest.mark.parametrize(
    "model",
    [
        LinearDiscriminantAnalysis(),
        RidgeClassifier(),
        make_pipeline(make_column_transformer(("passthrough", slice(0, 5))), RidgeClassifier()),
    ],
    ids=["lda", "ridge", "pipeline"],
)
def test_a_column_with_a_large_offset_is_measured_as_served_or_refused(model):
    train, val, _ = (with_serial_numbers(*pair) for pair in TOY.parts.values())
    model.fit(*train)
    with pytest.raises(InputError, match=r"single precision.*varies little around 4e\+10"):
        correct(model, train, val, method="shift")
    fixed = LongTailClassifier(FrozenEstimator(model)).fit(*train, X_val=val[0], y_val=val[1])
    assert top1(fixed.correction_, "baseline") == pytest.approx(100 * model.score(*val), abs=0.01)
    for served in (fixed.corrected_estimator_, pickle.loads(pickle.dumps(fixed))):
        assert top1(fixed.correction_, "result") == pytest.approx(
            100 * served.score(*val), abs=0.01
        )


def test_a_large_offset_among_sparse_features_is_centred_too():
    train, val, _ = (with_serial_numbers(*pair) for pair in TOY.parts.values())
    model = RidgeClassifier().fit(train[0].to_numpy(), train[1])
    x, x_val = (sparse.csr_matrix(each[0].to_numpy()) for each in (train, val))
    fixed = LongTailClassifier(FrozenEstimator(model)).fit(x, train[1], X_val=x_val, y_val=val[1])
    assert top1(fixed.correction_, "result") == pytest.approx(100 * fixed.score(x_val, val[1]))


class Cautious(LogisticRegression):
    def predict(self, X):
        return np.where(self.predict_proba(X).max(axis=1) > 0.9, super().predict(X), 0)


@pytest.mark.parametrize(
    "model",
    [
        Cautious(),
        make_pipeline(FunctionTransformer(lambda x: x - x.mean(axis=0)), LogisticRegression()),
    ],
    ids=["its own rule", "a step that depends on the batch"],
)
def test_a_model_that_predicts_otherwise_than_its_head_is_refused(model):
    train, val, _ = TOY.parts.values()
    with pytest.raises(InputError, match=r"differ on \d+ of \d+ sampled rows.*correct_scores"):
        correct(model.fit(*train), train, val, method="shift")


def test_the_longest_text_is_among_those_checked():
    texts = [f"w{n % 7} w{n % 3}" for n in range(5000)]
    texts[1234], seen = "w1 " * 99, []
    spy = FunctionTransformer(lambda batch: seen.append(batch) or batch)
    labels = np.minimum(np.arange(5000) % 7, 2)
    model = make_pipeline(spy, TfidfVectorizer(), MultinomialNB()).fit(texts, labels)
    read_model_and_data(model, [(texts, labels), None, None])
    assert [texts[1234]] in seen


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_ordinary_models_are_never_refused():
    for seed in range(10):
        generator = np.random.default_rng(seed)
        labels = generator.integers(2 + seed % 4, size=300)
        unscaled = (generator.normal(size=(300, 6)) + labels[:, None]) * np.logspace(-2, 4, 6)
        counts = generator.poisson(0.2 + labels[:, None] * generator.random(6) / 4)
        for model, x in (
            (LogisticRegression(max_iter=20), unscaled + 2000),
            (SGDClassifier(random_state=0), unscaled.astype(np.float32)),
            (MultinomialNB(fit_prior=False), counts),
        ):
            read = read_model_and_data(model.fit(x, labels), [(x, labels), None, None])
            assert read.given.head.labels == model.classes_.tolist()


def test_the_returned_estimator_is_checked_against_the_result(monkeypatch):
    build = LongTailClassifier._corrected_head

    def without_bias(self):
        head = build(self)
        head.intercept_ = np.array([9.0, 0, 0, 0])
        return head

    monkeypatch.setattr(LongTailClassifier, "_corrected_head", without_bias)
    with pytest.raises(InputError, match="LongTailClassifier and its linear head differ"):
        LongTailClassifier(method="shift").fit(*TOY.parts["train"])


def with_postcodes(x, y):
    codes = np.random.default_rng(len(y)).integers(150, size=len(y))
    return pd.DataFrame(x).add_prefix("f").assign(postcode=codes), y


def encoding_pipeline():
    nested = make_union(make_pipeline(TargetEncoder(), StandardScaler()))
    columns = make_column_transformer((nested, ["postcode"]), remainder="passthrough")
    return make_pipeline(columns, LogisticRegression())


def test_a_target_encoder_does_not_leak_training_labels():
    train, _, test = (with_postcodes(*pair) for pair in TOY.parts.values())
    model = encoding_pipeline().fit(*train)
    before = pickle.dumps(model)

    def guessed_from_the_encodings(features):
        return (features[:, :4].argmax(axis=1) == train[1]).mean()

    reads = [read_model_and_data(model, [train, None, test]).given.parts for _ in range(2)]
    first, second = (parts["train"][0].shard.array for parts in reads)
    assert guessed_from_the_encodings(model[:-1].transform(train[0])) > 0.6
    assert guessed_from_the_encodings(first) < 0.45
    assert np.array_equal(first, second)
    assert np.array_equal(reads[0]["test"][0].shard.array, model[:-1].transform(test[0]))
    assert pickle.dumps(model) == before


def test_an_encoder_that_cannot_be_cross_fitted_gives_a_warning():
    x, y = with_postcodes(*TOY.parts["train"])
    read = read_model_and_data(encoding_pipeline().fit(x, y), [(x[y < 3], y[y < 3]), None, None])
    (note,) = read.given.notes
    assert (note.kind, "TargetEncoder could not be cross-fitted" in note) == ("warning", True)


@pytest.mark.parametrize("method", ["logit_adjust", "shift", "ncm"])
def test_very_wide_sparse_features_work_with_every_kind_of_head(method, monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.objects.projection.DIRECTIONS", 4)
    spread = sparse.csr_matrix((np.ones(5), (range(5), 2**14 * np.arange(5))), shape=(5, 2**17))
    train, val = ((sparse.csr_matrix(x) @ spread, y) for x, y in list(TOY.parts.values())[:2])
    model = MultinomialNB().fit(abs(train[0]), train[1])
    for head in (model, (TOY.weight @ spread, TOY.bias)):
        fixed = correct(head, train, val, method=method)
        assert top1(fixed, "result") == pytest.approx(
            100 * np.mean(fixed.predict(val[0]) == val[1])
        )

"""LongTailClassifier and class weights, on TF-IDF: python -m benchmarks.bags_of_words"""

import re
import warnings
from functools import cache

import numpy as np
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import balanced_accuracy_score, f1_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from alphanet_pl.methods.selection.folds import held_out
from alphanet_pl.sklearn import LongTailClassifier
from benchmarks.baselines import balanced_logistic, balanced_svc, search_c
from benchmarks.bundles import print_header, print_row
from benchmarks.generated import SHARED

NAMES = ("askapatient", "hs_chapters", "naics")
ROWS = 4000


def read_parts(name):
    """Training, validation and test parts, in which no two rows have the same set of words."""
    lines = (SHARED / f"data/text/{name}.tsv").read_text(encoding="utf-8").splitlines()
    rows = [line.split("\t") for line in lines]
    rows = {frozenset(re.findall(r"\w+", text.lower())): (text, label) for text, label in rows}
    generator = np.random.RandomState(0)
    texts, labels = generator.permutation(np.array(list(rows.values()), object))[:ROWS].T
    labels = labels.astype(str)
    is_test = held_out(labels, 0.4, generator)
    is_val = np.zeros_like(is_test)
    is_val[~is_test] = held_out(labels[~is_test], 0.2, generator)
    return [(texts[mask], labels[mask]) for mask in (~is_test & ~is_val, is_val, is_test)]


def on_words(classifier):
    return make_pipeline(TfidfVectorizer(sublinear_tf=True), classifier)


def joined(*parts):
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def weighted(make, start, *, with_names=False):
    """C is chosen on the validation part, which then joins the training part."""

    def fit(train, val):
        if with_names:
            names = np.unique(train[1])
            train = joined(train, (names.astype(object), names))

        @cache
        def score(c):
            return balanced_accuracy_score(val[1], on_words(make(c)).fit(*train).predict(val[0]))

        return on_words(make(search_c(score, start))).fit(*joined(train, val))

    return fit


def corrected(descriptions):
    def fit(train, val):
        classifier = LongTailClassifier(on_words(LinearSVC()), descriptions=descriptions)
        return classifier.fit(*train, X_val=val[0], y_val=val[1])

    return fit


METHODS = {
    "LinearSVC, unweighted": weighted(lambda c: LinearSVC(C=c, random_state=0), 1.0),
    "LogisticRegression": weighted(balanced_logistic, 10.0),
    "LinearSVC": weighted(balanced_svc, 0.3),
    "`LongTailClassifier`": corrected(None),
    "LinearSVC, names": weighted(balanced_svc, 0.3, with_names=True),
    "`LongTailClassifier`, names": corrected("names"),
}


def figures(fit, train, val, test):
    predictions = fit(train, val).predict(test[0])
    f1 = f1_score(test[1], predictions, labels=np.unique(test[1]), average="macro")
    return 100 * balanced_accuracy_score(test[1], predictions), 100 * f1


if __name__ == "__main__":
    if not (SHARED / "data/text").exists():
        print(f"{SHARED / 'data/text'} is absent: nothing to measure.")
        raise SystemExit
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    data = [read_parts(name) for name in NAMES]
    print_header("balanced accuracy / macro-F1", *NAMES, "mean")
    for name, fit in METHODS.items():
        found = [figures(fit, *parts) for parts in data]
        print_row(name, *("{:.1f} / {:.1f}".format(*pair) for pair in [*found, np.mean(found, 0)]))

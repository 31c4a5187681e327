"""Multilabel methods beside scikit-learn, and at scale: python -m benchmarks.multilabel"""

import argparse
import multiprocessing
import resource
import time
import warnings
from functools import cache, partial

import numpy as np
import torch
from safetensors.numpy import load_file
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, f1_score
from sklearn.model_selection import TunedThresholdClassifierCV
from sklearn.multiclass import OneVsRestClassifier

from alphanet_pl import CorrectionWarning, correct
from benchmarks.baselines import search_c
from benchmarks.bundles import print_header, print_row
from benchmarks.generated import SHARED

BUNDLES = ("requests_tuned", "emotions_tuned", "debtags_probe")
N_FEATURES = 256


def ours(head, train, val, **options):
    fixed = correct(head, train, val, **options)
    return lambda features: features @ fixed.weight.numpy().T + fixed.bias.numpy()


def unchanged(head, train, val):
    return lambda features: features @ head[0].T + head[1]


class OwnScore(ClassifierMixin, BaseEstimator):
    """A binary classifier whose only feature is its score."""

    def fit(self, scores, labels):
        self.classes_ = np.array([0, 1])
        return self

    def decision_function(self, scores):
        return scores[:, 0]


def tuned_thresholds(head, train, val):
    """Tune each label's threshold on the head's validation scores, if it has a sample there."""
    score = unchanged(head, train, val)
    scores, cuts = score(val[0]), np.zeros(len(head[1]))
    for label in np.flatnonzero(val[1].any(axis=0)):
        data = scores[:, [label]], val[1][:, label]
        tuned = TunedThresholdClassifierCV(
            OwnScore().fit(*data), scoring="f1", cv="prefit", refit=False
        )
        cuts[label] = tuned.fit(*data).best_threshold_
    # scikit-learn accepts a score that equals the threshold.
    return lambda features: score(features) - cuts + 1e-6


def one_vs_rest(head, train, val):
    """Choose C by validation macro-F1, and fit again on training and validation samples."""
    centre = train[0].mean(axis=0)
    length = np.linalg.norm(train[0] - centre, axis=1).mean()

    def fit(c, features, labels):
        model = OneVsRestClassifier(LogisticRegression(C=c, class_weight="balanced", max_iter=200))
        with warnings.catch_warnings(action="ignore"):
            model.fit((features - centre) / length, labels)
        return lambda rows: model.decision_function((rows - centre) / length)

    c = search_c(cache(lambda c: macro_f1(val[1], fit(c, *train)(val[0]))), start=3.0)
    return fit(c, *map(np.concatenate, zip(train, val, strict=True)))


def macro_f1(labels, scores, among=True):
    kept = labels.any(axis=0) & among
    return 100 * f1_score(labels[:, kept], scores[:, kept] > 0, average="macro")


ROWS = {
    "the head": unchanged,
    "`TunedThresholdClassifierCV` for each label": tuned_thresholds,
    "`OneVsRestClassifier`, balanced, tuned C": one_vs_rest,
    "`threshold`": partial(ours, method="threshold"),
    "`refit`": partial(ours, method="refit"),
    "`stack`": partial(ours, method="stack"),
    "`stack objective=f1_micro`": partial(ours, method="stack", objective="f1_micro"),
    "`stack`, no validation data": lambda head, train, val: ours(head, train, None, method="stack"),
    "`stack`, no training data": lambda head, train, val: ours(head, None, val, method="stack"),
}


def measure(row, name):
    """Return test macro-F1, that of rare labels, micro-F1, mean average precision and CPU time."""
    folder, splits = SHARED / "data/multilabel" / name, []
    for split in ("train", "val", "test"):
        with np.load(folder / f"{split}.npz") as file:
            splits.append((file["features"].astype(np.float32), file["labels"].astype(int)))
    head, (train, val, (features, labels)) = load_file(folder / "head.safetensors"), splits
    start = time.process_time()
    score = ROWS[row]((head["weight"], head["bias"]), train, val)
    seconds, scores, present = time.process_time() - start, score(features), labels.any(axis=0)
    return (
        macro_f1(labels, scores),
        macro_f1(labels, scores, train[1].sum(axis=0) < 20),
        100 * f1_score(labels, scores > 0, average="micro"),
        100 * average_precision_score(labels[:, present], scores[:, present]),
        seconds,
    )


def print_quality():
    columns = ("macro-F1", "of rare labels", "micro-F1", "mean average precision", "CPU seconds")
    print_header("mean over the bundles", *columns, *BUNDLES)
    for row in ROWS:
        found = [measure(row, name) for name in BUNDLES]
        by_bundle = (f"{each[0]:.1f} / {each[2]:.1f}" for each in found)
        print_row(row, *np.mean(found, axis=0).tolist(), *by_bundle)


def at_scale(n_rows, n_labels):
    """Correct generated data with three labels a row. Return CPU time and peak memory in MB."""
    torch.set_num_threads(1)
    generator = np.random.default_rng(0)
    shares = 1 / np.arange(10, n_labels + 10)
    shares /= shares.sum()
    directions = generator.standard_normal((n_labels, N_FEATURES), dtype=np.float32) / 4
    splits = []
    for size in (n_rows * 7 // 10, n_rows * 3 // 20, n_rows * 3 // 20):
        pairs = np.arange(size).repeat(3), generator.choice(n_labels, 3 * size, p=shares)
        labels = sparse.csr_array((np.ones(3 * size, np.int8), pairs), (size, n_labels)).sign()
        features = generator.standard_normal((size, N_FEATURES), dtype=np.float32)
        features += labels @ directions
        splits.append((features, labels))
    head = 0.6 * directions, np.log(3 * shares) - 0.4 * (directions**2).sum(axis=1)
    before, start = peak_memory(), time.process_time()
    metrics = correct(head, *splits, method="stack").metrics
    f1 = (metrics[side]["test"]["f1_macro"]["overall"] for side in ("baseline", "result"))
    return time.process_time() - start, before, peak_memory(), "{:.1f} to {:.1f}".format(*f1)


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def print_scale():
    print_header("rows × labels", "CPU seconds", "MB before", "peak MB", "macro-F1")
    for shape in ((10_000, 500), (10_000, 5_000), (100_000, 5_000)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_row("{:,} × {:,}".format(*shape), *pool.apply(at_scale, shape))


TABLES = {"quality": print_quality, "scale": print_scale}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CorrectionWarning)
    for table in parser.parse_args().tables or TABLES:
        TABLES[table]()

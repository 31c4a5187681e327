"""Added classes, and no training data, on real bundles: python -m benchmarks.later_life"""

import argparse
import warnings
from collections import defaultdict

import numpy as np
import torch
from safetensors.numpy import load_file
from sklearn.metrics import recall_score

from alphanet_pl import CorrectionWarning, correct, correct_scores
from benchmarks.bundles import NAMED, SOURCES, print_header, print_row

NEW_CLASS_ROWS, VALIDATION_ROWS = 5, 400


def arrays(name):
    """Return a bundle's head, and its train, val and test splits."""
    folder, classifier = SOURCES[name]
    head, splits = load_file(classifier), []
    for split in ("train", "val", "test"):
        with np.load(f"{folder}/{split}.npz") as file:
            splits.append((file["features"].astype(np.float32), file["labels"].astype(int)))
    return (head["weight"], head["bias"]), *splits


def balanced_accuracy(labels, predictions, among=None):
    present = np.unique(labels)
    classes = present if among is None else present[among(present)]
    return 100 * recall_score(labels, predictions, labels=classes, average="macro")


def added_classes(name, seed):
    """Remove a random tenth of the classes from the head and the validation data, and add them."""
    (weight, bias), *splits = arrays(name)
    generator = np.random.default_rng(seed)
    order, n_old = generator.permutation(len(bias)), len(bias) - len(bias) // 10
    train, val, test = ((x, order.argsort()[y]) for x, y in splits)
    kept = train[1] < n_old
    for label in range(n_old, len(bias)):
        kept[generator.permutation(np.flatnonzero(train[1] == label))[:NEW_CLASS_ROWS]] = True
    train, val = (tuple(a[rows] for a in s) for s, rows in ((train, kept), (val, val[1] < n_old)))
    head = weight[order[:n_old]], bias[order[:n_old]]
    fits = {
        f"`{method}`": correct(head, train, val, method=method, new_classes="add")
        for method in ("stack", "refit", "logit_adjust")
    }
    fits["`stack`, `head=None`"] = correct(None, train, val, method="stack")
    for row, fixed in fits.items():
        predictions = fixed.predict(test[0])
        groups = (lambda c: c < n_old, lambda c: c >= n_old)
        yield row, [balanced_accuracy(test[1], predictions, among) for among in groups]


def without_training(name, seed):
    """Correct a head from a random draw of validation rows alone."""
    head, train, val, (features, labels) = arrays(name)
    rows = np.random.default_rng(seed).permutation(len(val[1]))[:VALIDATION_ROWS]
    val, counts = (val[0][rows], val[1][rows]), np.bincount(train[1], minlength=len(head[1]))
    val_scores, scores = (x @ head[0].T + head[1] for x in (val[0], features))
    predictions = {
        "the head": scores.argmax(axis=1),
        "`correct_scores`": correct_scores((val_scores, val[1]), None).predict(scores),
        "`stack`": correct(head, None, val, method="stack").predict(features),
        "`stack`, with `counts`": correct(head, None, val, method="stack", counts=counts).predict(
            features
        ),
    }
    for row, predicted in predictions.items():
        yield row, [balanced_accuracy(labels, predicted)]


TABLES = {
    "added": ("old / new classes", added_classes, NAMED),
    "untrained": ("balanced accuracy", without_training, (*NAMED, "hasy_cnn")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--draws", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CorrectionWarning)
    for title, measure, names in map(TABLES.get, arguments.tables or TABLES):
        found = defaultdict(lambda: defaultdict(list))
        for name in names:
            for seed in range(arguments.draws):
                for row, values in measure(name, seed):
                    found[row][name].append(values)
        print_header(title, *names, "mean")
        for row, by_name in found.items():
            means = np.mean(list(by_name.values()), axis=1)
            cells = (*means, means.mean(axis=0))
            print_row(row, *(" / ".join(f"{value:.1f}" for value in cell) for cell in cells))

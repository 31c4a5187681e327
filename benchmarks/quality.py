"""Stack beside outside baselines on the real bundles' test sets: python -m benchmarks.quality

Our own methods are compared by a sweep and `alphanet-pl table`, as docs/methods.md shows.
"""

import argparse
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch.nn import functional

from alphanet_pl.core.samples import Samples
from alphanet_pl.core.task import SINGLE_LABEL
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.system.cache import digest_of
from benchmarks.baselines import BASELINES, all_rows, refit_with_descriptions, temperature_scaled
from benchmarks.bundles import DESCRIBED, print_header, print_row, real_bundles

STACK, DESCRIBED_STACK = "`stack`", "`stack`, names"
# LinearSVC takes minutes a fit where samples × classes × width is larger.
LARGEST_FOR_SVC = 1e9
# The refit's samples a class at ImageNet-LT's shape.
IMAGENET_CAP = 10


def ours(name, problem, features, objectives=SINGLE_LABEL.objectives, **settings):
    """A built-in method's scores, by objective."""
    found = {}
    for objective in objectives:
        head = fit_method(replace(problem, objective=objective), METHODS[name](**settings)).head
        found[objective] = head.scores(features)
    return found


def changed(row, **changes):
    return lambda problem, features: row(replace(problem, **changes), features)


def shuffled(row):
    def with_shuffled_names(problem, features):
        labels, generator = problem.descriptions.labels, torch.Generator().manual_seed(0)
        order = torch.randperm(len(labels), generator=generator)
        wrong = Samples(problem.descriptions.features, labels[order])
        return row(replace(problem, descriptions=wrong), features)

    return with_shuffled_names


stack = partial(ours, "stack")
# A row maps a problem and test features to scores or predictions, by objective.
ROWS = {
    "baseline": lambda problem, features: dict.fromkeys(
        SINGLE_LABEL.objectives, problem.head.scores(features)
    ),
    STACK: stack,
    **BASELINES,
}
DESCRIBED_ROWS = {
    DESCRIBED_STACK: stack,
    "`stack`, shuffled names": shuffled(stack),
    "`stack`, names, no validation data": changed(stack, val=None),
    "`refit`, names": partial(ours, "refit"),
    "full refit, names": refit_with_descriptions,
}
capped = partial(stack, objectives=["balanced_accuracy", "accuracy"])
CAP_ROWS = {
    f"{IMAGENET_CAP} samples a class": partial(capped, refit_samples=IMAGENET_CAP),
    "all samples a class": partial(capped, refit_samples=10**9),
}


class Results:
    """Each row's test predictions, computed when first asked for and kept in `folder`, if any."""

    def __init__(self, folder):
        self.bundles, self._folder, self._found = real_bundles(described=True), folder, {}

    def get(self, row, name):
        if (row, name) not in self._found:
            path = self._path(row, self.bundles[name][0])
            is_kept = path and path.exists()
            self._found[row, name] = load_file(path) if is_kept else self._compute(row, name)
            if path and not is_kept:
                path.parent.mkdir(parents=True, exist_ok=True)
                save_file(self._found[row, name], path)
        return self._found[row, name]

    def estimate(self, row, name, objective):
        test = self.bundles[name][0].test
        groups = None if test.groups is None else test.groups.numpy()
        predictions = self.get(row, name)[objective].numpy()
        return Estimate.of(predictions, test.labels.numpy(), objective, groups)

    def applies(self, row, name):
        problem = self.bundles[name][1]
        size = len(problem.train) * problem.head.weight.numel()
        return row != "LinearSVC" or size <= LARGEST_FOR_SVC

    def _compute(self, row, name):
        bundle, problem = self.bundles[name]
        if row not in DESCRIBED_ROWS:
            problem = replace(problem, descriptions=None)
        function, found = (ROWS | DESCRIBED_ROWS | CAP_ROWS)[row], {}
        for objective, output in function(problem, all_rows(bundle.test)).items():
            found[objective] = output if output.ndim == 1 else output.argmax(dim=1)
            if output.ndim == 2:
                found[f"loss {objective}"] = functional.cross_entropy(output, bundle.test.labels)
        return found

    def _path(self, row, bundle):
        parts = [v for each in bundle.parts.values() for v in (each.features.digest, each.labels)]
        name = f"{re.sub(r'[^A-Za-z0-9]+', '_', row)}-{digest_of(bundle.head.digest, *parts)[:16]}"
        return self._folder and self._folder / f"{name}.safetensors"


def mean_of(estimates):
    """The demo's two heads share their test samples, so their errors add."""
    errors, unseen = defaultdict(int), defaultdict(int)
    for name, estimate in estimates.items():
        errors[name.removesuffix("_crt")] += estimate.errors / len(estimates)
        unseen[name.removesuffix("_crt")] += estimate.unseen_variance**0.5 / len(estimates)
    value = float(np.mean([each.value for each in estimates.values()]))
    return Estimate(
        value, np.concatenate(list(errors.values())), sum(v**2 for v in unseen.values())
    )


def print_table(results, objective, rows, names, leader):
    print_header(objective, *names, "mean", f"lead of {leader}")
    for row in rows:
        found = {n: results.estimate(row, n, objective) for n in names if results.applies(row, n)}
        lead = mean_of({n: results.estimate(leader, n, objective) - found[n] for n in found})
        print_row(
            row,
            *(found[name].value if name in found else "–" for name in names),
            f"{mean_of(found).value:.2f}" if len(found) == len(names) else "–",
            ""
            if row == leader
            else "{:+.1f} [{:+.1f}, {:+.1f}]".format(lead.value, *lead.interval),
        )


def print_methods(results):
    for objective in SINGLE_LABEL.objectives:
        print_table(results, objective, ROWS, results.bundles, STACK)


def print_descriptions(results):
    rows = [STACK, "full refit", *DESCRIBED_ROWS]
    for objective in SINGLE_LABEL.objectives if (names := present(results, DESCRIBED)) else ():
        print_table(results, objective, rows, names, DESCRIBED_STACK)


def print_log_loss(results):
    losses = defaultdict(list)
    for name, (bundle, problem) in results.bundles.items():
        scaled = temperature_scaled(problem, all_rows(bundle.test))
        losses["baseline"].append(results.get("baseline", name)["loss accuracy"])
        losses["temperature scaling"].append(functional.cross_entropy(scaled, bundle.test.labels))
        for objective in SINGLE_LABEL.objectives:
            loss = results.get(STACK, name)[f"loss {objective}"]
            losses[f"`stack objective={objective}`"].append(loss)
    print_header("log-loss", *results.bundles, "mean")
    for row, values in losses.items():
        print_row(row, *(f"{float(value):.2f}" for value in (*values, np.mean(values))))


def print_cap(results):
    names = present(results, ("demo", "hasy_cnn", "onet_tuned"))
    for objective in ("balanced_accuracy", "accuracy"):
        print_table(results, objective, CAP_ROWS, names, list(CAP_ROWS)[-1])


def present(results, names):
    return [name for name in names if name in results.bundles]


TABLES = {
    "methods": print_methods,
    "descriptions": print_descriptions,
    "log_loss": print_log_loss,
    "cap": print_cap,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument(
        "--keep",
        type=Path,
        help="a folder that keeps each row's predictions; delete those of code that has changed",
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    shared = Results(arguments.keep)
    for table in arguments.tables or TABLES:
        TABLES[table](shared)

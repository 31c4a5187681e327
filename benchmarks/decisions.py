"""What rules achieve and cost: python -m benchmarks.decisions [rules] [prior] [memory]"""

import argparse
import time
import warnings

import numpy as np
import torch
from safetensors.numpy import load_file

import alphanet_pl
from benchmarks.bundles import NAMED, NATURAL, print_header, print_row
from benchmarks.generated import SHARED
from benchmarks.measuring import process, show

TARGET = 0.9
# The class coverage at which set sizes are compared. Every head reaches it on every bundle.
EQUAL_COVERAGE = 85.0


def read(name):
    """Return a bundle's head, and its training, validation and test samples."""
    folder = SHARED / "data" / ("named" if name in NAMED else "natural") / name
    files = (np.load(folder / f"{split}.npz") for split in ("train", "val", "test"))
    head = load_file(folder / "head.safetensors")
    return (head["weight"], head["bias"]), *((each["features"], each["labels"]) for each in files)


def class_mean(values, labels):
    return 100 * np.mean([values[labels == label].mean() for label in np.unique(labels)])


def measure_rules(fixed, train, test):
    """Apply each rule to the test features, and measure the answers without the package."""
    features, labels = test
    rows, is_rare = np.arange(len(labels)), np.bincount(train[1], minlength=10**4)[labels] < 20
    macro, micro = (fixed.prediction_sets(TARGET, a).predict(features) for a in ("macro", "micro"))
    answers, accepted = fixed.abstain(TARGET, TARGET).predict(features)
    curve = [fixed.prediction_sets(nominal).metrics for nominal in np.arange(0.6, 0.99, 0.01)]
    coverages, sizes = ([m[k]["overall"] for m in curve] for k in ("class_coverage", "set_size"))
    return {
        "macro sets: mean class coverage": class_mean(macro[rows, labels], labels),
        "macro sets: rare classes": class_mean(macro[rows, labels][is_rare], labels[is_rare]),
        "macro sets: size": macro.sum(axis=1).mean(),
        "size at equal class coverage": np.interp(EQUAL_COVERAGE, coverages, sizes),
        "micro sets: samples covered": 100 * micro[rows, labels].mean(),
        "micro sets: rare classes": class_mean(micro[rows, labels][is_rare], labels[is_rare]),
        "micro sets: size": micro.sum(axis=1).mean(),
        "accepted": 100 * accepted.mean(),
        "precision": 100 * (answers == labels)[accepted].mean() if accepted.any() else np.nan,
    }


def time_rules(data):
    """Fit stack, and time keeping its scores and making both rules against all the rest."""
    from alphanet_pl.decisions.evidence import Evidence

    collect, spent = Evidence.collect, []

    def timed(*arguments):
        start = time.process_time()
        evidence = collect(*arguments)
        spent.append(time.process_time() - start)
        return evidence

    Evidence.collect, start = timed, time.process_time()
    fixed = alphanet_pl.correct(*data, method="stack")
    Evidence.collect, fitted = collect, time.process_time()
    fixed.prediction_sets(), fixed.abstain()
    return fixed, spent[0] + time.process_time() - fitted, fitted - start - spent[0]


def rules():
    names, found, seconds = (*NATURAL, *NAMED), {"stack": [], "head": []}, []
    import scipy.special  # noqa: F401, so that its import is not timed

    for name in names:
        data = read(name)
        fixed, *times = time_rules(data)
        seconds.append(times)
        found["stack"].append(measure_rules(fixed, data[1], data[3]))
        uncorrected = alphanet_pl.correct(*data, method="logit_adjust", tau=0)
        found["head"].append(measure_rules(uncorrected, data[1], data[3]))
    means = {}
    for side, results in found.items():
        print_header(side, *names, "mean")
        means[side] = {key: np.nanmean([each[key] for each in results]) for key in results[0]}
        for key, mean in means[side].items():
            print_row(key, *(float(each[key]) for each in results), float(mean))
    added, own = np.array(seconds).T
    print_header("CPU time", *names, "all")
    print_row("stack, s", *own, own.sum())
    print_row("added by rules, %", *(100 * added / own), 100 * added.sum() / own.sum())

    print()
    ours, head = means["stack"], means["head"]
    for key, target, is_met in (
        ("macro sets: mean class coverage", "90 ± 2", lambda value: abs(value - 90) <= 2),
        ("macro sets: rare classes", "at least 88", lambda value: value >= 88),
        ("micro sets: samples covered", "90 ± 1.5", lambda value: abs(value - 90) <= 1.5),
    ):
        show(key, f"{ours[key]:.1f}", target, is_met(ours[key]))
    for key, word, sign in (("size at equal class coverage", "under", -1), ("accepted", "over", 1)):
        is_met = sign * (ours[key] - head[key]) > 0
        show(key, f"{ours[key]:.1f}", f"{word} the head's {head[key]:.1f}", is_met)
    misses = sum(each["precision"] < 100 * TARGET for each in found["stack"])
    show("bundles with a precision under 90%", misses, "at most 1", misses <= 1)
    share = 100 * np.mean(added / own)
    show("time added to stack's, as a mean", f"{share:.1f}%", "under 10%", share < 10)


def prior():
    """Compare accuracy under a shuffled class distribution, with and without being told of it."""
    print_header("accuracy under the prior", "head", "stack", "+ log prior", "`class_prior`")
    for name in ("hasy_cnn", *NAMED):
        head, train, val, (features, labels) = data = read(name)
        counts = np.bincount(train[1], minlength=len(head[1])) + 1
        shares = np.random.default_rng(0).permutation(counts) / counts.sum()
        plain, told = (
            alphanet_pl.correct(head, train, val, data[3], method="stack", class_prior=each)
            for each in (None, shares)
        )
        predictions = (
            (features @ head[0].T + head[1]).argmax(axis=1),
            plain.predict(features),
            (plain.predict_proba(features) * shares).argmax(axis=1),
            told.predict(features),
        )
        weights = shares[labels] / np.bincount(labels)[labels]
        print_row(name, *(100 * np.average(p == labels, weights=weights) for p in predictions))


_AT_SCALE = """
import sys, time, warnings, numpy as np, alphanet_pl
warnings.simplefilter("ignore")
n_classes, n_rows, keep = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "True"
generator = np.random.default_rng(0)
centres = 0.6 * generator.standard_normal((n_classes, 64), np.float32)
def draw(labels):
    return centres[labels] + generator.standard_normal((len(labels), 64), np.float32), labels
train = draw(np.repeat(np.arange(n_classes), np.geomspace(30, 2, n_classes).astype(int)))
val, test = (draw(np.arange(n_rows) % n_classes) for _ in range(2))
head = centres, -0.5 * np.square(centres).sum(axis=1)
fixed = alphanet_pl.correct(head, train, val, test, method="ncm", keep_scores=keep)
if keep:
    fixed.prediction_sets(), fixed.abstain()
"""


def memory():
    """Measure peak memory with iNaturalist's classes and validation rows, on generated features."""
    n_classes, n_rows = 8142, 24_426
    without, with_rules = (process(_AT_SCALE, n_classes, n_rows, keep) for keep in (False, True))
    added, dense = with_rules.gigabytes - without.gigabytes, 4e-9 * n_classes * n_rows
    print(f"\n{n_rows:,} validation and test rows each, in {n_classes:,} classes")
    show("peak memory without rules", f"{without.gigabytes:.2f} GB")
    target = f"far under the {dense:.2f} GB of one array of scores"
    show("added by rules", f"{added:.2f} GB", target, added < dense / 4)
    show("CPU time added by rules", f"{with_rules.cpu_seconds - without.cpu_seconds:.1f} s")


if __name__ == "__main__":
    parts = {"rules": rules, "prior": prior, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="rules, prior or memory")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", alphanet_pl.CorrectionWarning)
    for part in parser.parse_args().parts or parts:
        if part == "memory" or (SHARED / "data/named").exists():
            parts[part]()
        else:
            print(f"{SHARED / 'data'} is absent, so {part} is not measured.")

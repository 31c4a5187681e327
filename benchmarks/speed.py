"""CPU time and peak memory, beside scikit-learn's and an earlier release's.

python -m benchmarks.speed [PART ...]
python -m benchmarks.speed sweep imagenet_sweep --against CHECKOUT
"""

import argparse
import os
import statistics
import tempfile
import uuid
from pathlib import Path

import numpy as np

from benchmarks.bundles import SOURCES, print_header, print_row
from benchmarks.generated import generate, imagenet_counts, inaturalist_counts
from benchmarks.measuring import Session, command, process

ROOT = Path(__file__).parents[1]
BUNDLES = ("cifar_dino", "hasy_cnn", "naics_tuned", "fungi_kmer")
PEERS = ("LogisticRegression", "LinearSVC")
# One fit, on scaled features and with the first settings that benchmarks/baselines.py tries.
# Tuning takes several. With its defaults, LinearSVC takes far longer on such features.
_PEER = """
import warnings
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
name, folder = sys.argv[1:]
train, val, test = (np.load(f"{folder}/{part}.npz") for part in ("train", "val", "test"))
x, y = (np.concatenate([train[key], val[key]]) for key in ("features", "labels"))
x = x.astype(np.float32)
centre = x.mean(axis=0)
length = np.linalg.norm(x - centre, axis=1).mean()
warnings.simplefilter("ignore")
estimator = {
    "LogisticRegression": LogisticRegression(C=10, class_weight="balanced", max_iter=200),
    "LinearSVC": LinearSVC(C=0.3, class_weight="balanced", dual=True, tol=0.1, random_state=0),
}[name]
estimator.fit((x - centre) / length, y).predict((test["features"] - centre) / length)
"""


def real_sources():
    """Yield the name and the overrides of each real bundle that is available."""
    for name in BUNDLES:
        features, classifier = SOURCES[name]
        if Path(features).exists():
            yield name, [f"data.features={features}", f"data.classifier={classifier}"]
        else:
            print(f"{features} is absent.")


def run(out, *arguments):
    return command(*arguments, "paths.cache=null", f"hydra.run.dir={out / uuid.uuid4().hex}")


def cell(cost, beside=None):
    ratio = f" ({cost.cpu_seconds / beside.cpu_seconds:.1f} ×)" if beside else ""
    return f"{cost.cpu_seconds:.0f} s{ratio}, {cost.gigabytes:.1f} GB"


def peers(data, out):
    print_header("bundle", "`stack`", *(f"`{name}`" for name in PEERS))
    for name, source in real_sources():
        ours = run(out, *source, "method=stack")
        theirs = (process(_PEER, peer, SOURCES[name][0]) for peer in PEERS)
        print_row(f"`{name}`", cell(ours), *(cell(cost, ours) for cost in theirs))


def compare(data, out):
    print_header("bundle", "`alphanet`", "`compare`")
    for name, source in real_sources():
        print_row(f"`{name}`", cell(run(out, *source)), cell(run(out, "compare", *source)))


def imagenet(data, out):
    source = generate(data / "imagenet", imagenet_counts(), 2048, 20, 50)
    print_header("ImageNet-LT's shape", "cost")
    print_row("`stack`", cell(run(out, *source, "method=stack")))
    print_row("`alphanet`", cell(one := run(out, *source)))
    three = command("-m", *source, "seed=range(3)", "paths.cache=null", f"hydra.sweep.dir={out}/3")
    print_row("each further job of a sweep", f"{(three.cpu_seconds - one.cpu_seconds) / 2:.0f} s")


def scaling(data, out):
    costs = []
    for factor in (1, 10):
        counts = imagenet_counts() * factor
        source = generate(data / f"samples_{factor}", counts, 256, 20 * factor, 50 * factor)
        splits = f"data.few_below={20 * factor}", f"data.many_above={100 * factor}"
        costs.append(run(out, *source, *splits, "method=stack"))
    print_header("`stack` at width 256", "ImageNet-LT's samples", "ten times as many")
    print_row("", cell(costs[0]), cell(costs[1], costs[0]))


def inaturalist(data, out):
    features = generate(data / "inaturalist", inaturalist_counts(), 2048, 0, 3)
    source = ["+experiment=inat_crt", *features, "data.name=generated"]
    print_header("iNaturalist's shape", "cost")
    print_row("`stack`", cell(run(out, *source, "method=stack", "data.val_from_test=0.34")))
    print_row("`alphanet`", cell(run(out, *source)))


def against_release(checkout, out, cases, rounds):
    """Time each further job of a sweep here and in another checkout, side by side.

    Each case is a name, its overrides, and the number of further jobs. Both processes stay alive,
    so imports and reading the data are not counted. With no further jobs, one whole job is timed.
    """

    def time_sweep(overrides, jobs):
        for session in sessions:
            folder = f"hydra.sweep.dir={out / uuid.uuid4().hex}"
            session.start("-m", *overrides, f"seed=range({jobs})", "paths.cache=null", folder)
        return np.array([session.cpu_seconds() for session in sessions])

    def cost(overrides, further):
        one = time_sweep(overrides, 1)
        return (time_sweep(overrides, 1 + further) - one) / further if further else one

    print_header("CPU time", checkout.name, "this code", "ratio (range over rounds)")
    with Session(checkout) as earlier, Session(ROOT) as present:
        sessions = earlier, present
        for name, overrides, further in cases:
            time_sweep(overrides, 1)
            pairs = [cost(overrides, further) for _ in range(rounds)]
            times = (f"{statistics.median(side):.2f} s" for side in zip(*pairs, strict=True))
            ratios = [now / before for before, now in pairs]
            spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            print_row(name, *times, spread)


def sweep(data, out, checkout):
    cases = [("each further `alphanet` job, demo", [], 6), ("`stack`, demo", ["method=stack"], 0)]
    against_release(checkout, out, cases, rounds=3)


def imagenet_sweep(data, out, checkout):
    source = generate(data / "imagenet", imagenet_counts(), 2048, 20, 50)
    cases = [("each further `alphanet` job, ImageNet-LT's shape", source, 2)]
    against_release(checkout, out, cases, rounds=1)


PARTS = {part.__name__: part for part in (peers, compare, imagenet, scaling, inaturalist)}
RELATIVE_PARTS = {part.__name__: part for part in (sweep, imagenet_sweep)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS | RELATIVE_PARTS))
    parser.add_argument("--data", type=Path, default=Path("outputs/generated"), help="8 GB in all")
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release")
    options = parser.parse_args()
    if options.against is None and RELATIVE_PARTS.keys() & options.parts:
        parser.error(f"{' and '.join(RELATIVE_PARTS)} need --against")
    # CPU time on one thread depends little on what else a machine is doing.
    os.environ["OMP_NUM_THREADS"] = "1"
    for name in options.parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            folders = options.data.absolute(), Path(scratch)
            if name in PARTS:
                PARTS[name](*folders)
            else:
                RELATIVE_PARTS[name](*folders, options.against.absolute())

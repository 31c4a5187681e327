"""Time and peak memory, as ratios to an earlier release: python -m benchmarks.speed [PART]"""

import argparse
import shutil
import statistics
import tempfile
import uuid
from functools import partial
from itertools import pairwise
from pathlib import Path

from benchmarks.bundles import NATURAL, SOURCES
from benchmarks.generated import generate, imagenet_counts, inaturalist_counts
from benchmarks.measuring import Cost, command, one_core, show


def imagenet_source(data):
    return generate(data / "imagenet", imagenet_counts(), 2048, 20, 50)


def sources(data, names):
    """The real bundles that are at hand, and generated features in ImageNet-LT's shape."""
    for name in names:
        features, classifier = SOURCES[name]
        if features.startswith("pkg://") or Path(features).exists():
            yield name, [f"data.features={features}", f"data.classifier={classifier}"]
    yield "ImageNet-LT's shape", imagenet_source(data)


def run(out, *arguments, release=False):
    place = f"hydra.run.dir={out / uuid.uuid4().hex}"
    return command(*arguments, "paths.cache=null", place, release=release)


def show_ratio(name, now, before, most):
    ratio = now.seconds / before.seconds
    show(name, f"{now}   before {before}   {ratio:.2f} ×", f"{most} ×", ratio <= most)


def further_job(out, source, release, jobs=5):
    """The median time between the ends of one sweep's jobs."""
    folder = out / uuid.uuid4().hex
    sweep = ["-m", *source, f"seed=range({jobs})", "paths.cache=null", f"hydra.sweep.dir={folder}"]
    whole = command(*sweep, release=release)
    ends = sorted(path.stat().st_mtime for path in folder.glob("*/metrics.json"))
    return Cost(statistics.median(b - a for a, b in pairwise(ends)), whole.gigabytes)


def in_turns(measure, turns=7):
    """Each version's quickest of several turns: a shared machine's load only ever adds time."""
    costs = [[measure(release=release) for release in (False, True)] for _ in range(turns)]
    ratios = sorted(now.seconds / before.seconds for now, before in costs)
    print(f"by turn: median {statistics.median(ratios):.2f}, {ratios[0]:.2f} to {ratios[-1]:.2f}")
    return [min(each, key=lambda cost: cost.seconds) for each in zip(*costs, strict=True)]


def alphanet(data, out):
    *real, (shape, source) = sources(data, ["fungi_kmer"])
    show_ratio(f"a sweep's job, {shape}", *in_turns(partial(further_job, out, source)), 1.4)
    for name, source in real:
        job, process = partial(further_job, out, source, jobs=2), partial(run, out, *source)
        show_ratio(f"a sweep's job, {name}", *in_turns(job), 0.6)
        show_ratio(f"a whole process, {name}", *in_turns(process), 0.6)
        with one_core():
            show_ratio(f"a whole process on one core, {name}", *in_turns(process), 0.6)


def stack(data, out):
    for name, source in sources(data, NATURAL):
        before = run(out, *source, "method=crt", release=True)
        show_ratio(f"stack against crt, {name}", run(out, *source, "method=stack"), before, 1.5)
        show_ratio(f"crt, {name}", run(out, *source, "method=crt"), before, 1)


def compare(data, out):
    for name, source in sources(data, ["demo", *NATURAL]):
        costs = (run(out, "compare", *source, release=release) for release in (False, True))
        show_ratio(name, *costs, 1)


def scaling(data, out):
    costs = []
    for factor in (10, 1):
        counts = imagenet_counts() * factor
        source = generate(data / f"samples_{factor}", counts, 256, 20 * factor, 50 * factor)
        splits = f"data.few_below={20 * factor}", f"data.many_above={100 * factor}"
        costs.append(run(out, *source, *splits, "method=stack"))
    show_ratio("stack, ten times the samples at width 256", *costs, 10)


def inaturalist(data, out):
    features = generate(data / "inaturalist", inaturalist_counts(), 2048, 0, 3)
    source = ["+experiment=inat_crt", *features, "data.name=generated"]
    for name, settings in (
        ("stack", ["method=stack"]),
        ("stack, a third of test as validation", ["method=stack", "data.val_from_test=0.34"]),
        ("alphanet", []),
    ):
        cost = run(out, *source, *settings)
        show(name, cost, "8 GB", cost.gigabytes <= 8)


PARTS = {part.__name__: part for part in (alphanet, stack, compare, scaling, inaturalist)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path, default=Path("outputs/generated"), help="8 GB in all")
    options = parser.parse_args()
    for name in options.parts or PARTS:
        print(f"\n{name}", flush=True)
        scratch = Path(tempfile.mkdtemp())
        try:
            PARTS[name](options.data.absolute(), scratch)
        finally:
            shutil.rmtree(scratch)

"""What `suggest` gains and costs: python -m benchmarks.labelling [gain] [speed] [growth]"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file

import alphanet_pl
from benchmarks.bundles import NAMED, print_header, print_row, real_bundle
from benchmarks.generated import SHARED
from benchmarks.measuring import command, show

MORE_LABELS = 0.15
RANDOM_DRAWS = 5
POOL_ROWS, SUGGESTED, TURNS = 1_000_000, 1000, 2


def read_named(name):
    """The head, and the training, validation, test and pool samples."""
    folder = SHARED / "data/named" / name
    files = (
        np.load(folder / f"{part}.npz") for part in ("train", "val", "test", "extra/unlabelled")
    )
    head = load_file(folder / "head.safetensors")
    return (head["weight"], head["bias"]), *((each["features"], each["labels"]) for each in files)


def measure_gains(name):
    """Stack's balanced test accuracy, the rows added, and its gain by each way to choose them."""
    head, train, val, test, pool = read_named(name)
    count = round(MORE_LABELS * len(train[1]))

    def fit(rows=(), **options):
        rows = np.array(rows, int)
        more = tuple(np.concatenate([old, new[rows]]) for old, new in zip(train, pool, strict=True))
        return alphanet_pl.correct(head, more, val, test, method="stack", **options)

    def score(fixed):
        return fixed.metrics["result"]["test"]["balanced_accuracy"]["overall"]

    def smallest_margins(fixed):
        second, first = np.sort(fixed.predict_proba(pool[0]))[:, -2:].T
        return np.argsort(first - second)[:count]

    fixed = fit()
    draws = (np.random.default_rng(seed).permutation(len(pool[1])) for seed in range(RANDOM_DRAWS))
    choices = {
        "`suggest`": [fixed.suggest(pool[0], count)],
        "smallest margin": [smallest_margins(fixed)],
        "smallest margin, `objective=accuracy`": [smallest_margins(fit(objective="accuracy"))],
        f"at random, mean of {RANDOM_DRAWS}": [draw[:count] for draw in draws],
    }
    after = {way: np.mean([score(fit(rows)) for rows in each]) for way, each in choices.items()}
    return score(fixed), count, {way: value - score(fixed) for way, value in after.items()}


def gain():
    if not (SHARED / "data/named").exists():
        print(f"{SHARED / 'data/named'} is absent, so the gain is not measured.")
        return
    before, counts, gains = zip(*map(measure_gains, NAMED), strict=True)
    print_header("balanced accuracy", *NAMED, "mean")
    print_row("before", *before, np.mean(before))
    print_row("rows added", *counts, "")
    means = {way: np.mean([each[way] for each in gains]) for way in gains[0]}
    for way, mean in means.items():
        print_row(way, *(f"{each[way]:+.1f}" for each in gains), f"{mean:+.2f}")
    ours = means.pop("`suggest`")
    is_met = ours >= 2.5 and ours > max(means.values())
    show("\n`suggest`", f"{ours:+.2f}", "at least 2.5, and above the others", is_met)


def write_pool(path, bundle):
    """A million rows: the training features over and over, each time with new noise."""
    generator, features = np.random.default_rng(0), bundle.train.features
    known = features.rows(torch.arange(len(features))).numpy()
    pool = np.lib.format.open_memmap(path, "w+", np.float32, (POOL_ROWS, features.width))
    for piece in np.split(pool, 50):
        noise = generator.standard_normal(piece.shape, np.float32) * known.std(axis=0) / 2
        piece[:] = known[generator.integers(len(known), size=len(piece))] + noise
    pool.flush()


def speed():
    for name in ("demo", *NAMED[: (SHARED / "data/named").exists()]):
        bundle, _ = real_bundle(name)
        pairs = [
            (part.features.rows(torch.arange(len(part))), part.labels)
            for part in (bundle.train, bundle.val)
        ]
        fixed = alphanet_pl.correct((bundle.head.weight, bundle.head.bias), *pairs, method="stack")
        with tempfile.TemporaryDirectory() as folder:
            path, run = Path(folder, "pool.npy"), Path(folder, "run")
            write_pool(path, bundle)
            fixed.save(run)
            pool, seconds = np.load(path, mmap_mode="r"), np.zeros(2)
            for _ in range(TURNS):
                for index, (call, more) in enumerate(
                    ((fixed.predict, ()), (fixed.suggest, [SUGGESTED]))
                ):
                    start = time.process_time()
                    call(pool, *more)
                    seconds[index] += (time.process_time() - start) / TURNS
            peak = command("suggest", run, path, "--count", SUGGESTED).gigabytes
        print(f"\n{POOL_ROWS:,} × {bundle.head.width} features in {bundle.head.classes} classes")
        ratio = seconds[1] / seconds[0]
        figure = f"{seconds[1]:.1f} s / {seconds[0]:.1f} s = {ratio:.2f}"
        show(f"CPU time of suggest({SUGGESTED}) / predict", figure, "at most 3", ratio <= 3)
        show("peak memory of the suggest command", f"{peak:.2f} GB", "at most 2", peak <= 2)


def growth():
    """Time ten times the count, on generated pools: a wide one, and one full of near copies."""
    generator = np.random.default_rng(0)
    for width in (64, 2):
        centres = generator.normal(size=(50, width)) * 3 / width**0.5
        labels = np.repeat(np.arange(50), np.geomspace(400, 4, 50).astype(int))
        train = generator.normal(centres[labels]), labels
        fixed = alphanet_pl.correct(None, train, method="ncm")
        pool, seconds = generator.standard_normal((200_000, width), np.float32), []
        for count in (10, 2000, 20_000):
            start = time.process_time()
            fixed.suggest(pool, count)
            seconds.append(time.process_time() - start)
        ratio = seconds[2] / seconds[1]
        figure = f"{seconds[2]:.1f} s / {seconds[1]:.1f} s = {ratio:.1f}"
        show(f"suggest(20,000) / suggest(2,000), {width} features", figure, "≤ 12", ratio <= 12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="gain, speed or growth")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", alphanet_pl.CorrectionWarning)
    for part in parser.parse_args().parts or ("gain", "speed", "growth"):
        {"gain": gain, "speed": speed, "growth": growth}[part]()

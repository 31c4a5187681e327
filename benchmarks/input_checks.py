"""What the checks for copies and offsets add to stack: python -m benchmarks.input_checks"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.checks.label_offsets import find_label_offset
from alphanet_pl.checks.leaks import remove_leaks
from alphanet_pl.methods.interface import Resources
from alphanet_pl.methods.registry import method_settings
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.outcome import run_method
from benchmarks.generated import generate, imagenet_counts
from benchmarks.measuring import show


def timed(work):
    start = time.process_time()
    result = work()
    return result, time.process_time() - start


def find_offsets(bundle):
    """The worst case: a split is only searched if it lacks the head's last class."""
    for samples in bundle.parts.values():
        rows = (samples.labels < bundle.head.classes - 1).nonzero()[:, 0]
        find_label_offset(bundle.head, samples.subset(rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("outputs/generated"))
    overrides = generate(parser.parse_args().data / "imagenet", imagenet_counts(), 2048, 20, 50)
    settings = DataSettings(**dict(each.removeprefix("data.").split("=") for each in overrides))
    bundle, loading = timed(lambda: load_bundle(settings, None))
    _, copies = timed(lambda: remove_leaks(replace(bundle, notes=())))
    _, offsets = timed(lambda: find_offsets(bundle))
    stack = method_settings("stack", {})
    _, fitting = timed(lambda: run_method(bundle, stack, Choices(), Resources()).metrics())
    without = loading - copies + fitting
    show("stack without the checks, CPU time", f"{without:.1f} s")
    for name, seconds in (
        ("copies", copies),
        ("copies, and offsets in every split", copies + offsets),
    ):
        share = seconds / without
        show(name, f"{seconds:.1f} s, {share:.1%}", "10%", share <= 0.1)


if __name__ == "__main__":
    main()

"""Check that a change leaves every method's head and metrics on the real bundles as they were.

    python -m benchmarks.unchanged record DIR     # in a checkout of the earlier commit
    python -m benchmarks.unchanged check DIR      # in this one

Both run the command line, on one thread so that sums are taken in the same order.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from safetensors.torch import load_file

from alphanet_pl.cli.main import main as command_line
from benchmarks.bundles import SOURCES, print_header, print_row

METHODS = "alphanet,stack,refit,blend,shift,logit_adjust,tau_norm,ncm,crt,lws"
_COMPARED = ("chosen", "baseline", "result", "held_out", "support", "tradeoff", "fingerprint")


def run(folder, bundle, method):
    features, classifier = SOURCES[bundle]
    data = ["data=files", f"data.features='{features}'", f"data.classifier='{classifier}'"]
    rest = [f"method={method}", "trainer.threads=1", "paths.cache=null", f"hydra.run.dir={folder}"]
    if command_line([*data, *rest]):
        sys.exit(f"{method} failed on {bundle}.")


def changed_values(before, after, path=""):
    """Yield the path of each value that differs. Keys that are new do not count."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key, value in before.items():
            yield from changed_values(value, after.get(key), f"{path}/{key}")
    elif before != after:
        yield f"{path}: {before} to {after}"


def differences(recorded, new):
    heads = [load_file(folder / "classifier.safetensors") for folder in (recorded, new)]
    for key, values in heads[0].items():
        if not values.equal(heads[1][key]):
            yield f"{key} by up to {(values - heads[1][key]).abs().max():.2g}"
    before, after = (json.loads((each / "metrics.json").read_text()) for each in (recorded, new))
    yield from changed_values({key: before[key] for key in _COMPARED}, after)
    if len(after["warnings"]) != len(before["warnings"]):
        yield f"warnings: {before['warnings']} to {after['warnings']}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "check"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--bundles", default=",".join(SOURCES))
    parser.add_argument("--methods", default=METHODS)
    options = parser.parse_args()
    cases = [(b, m) for b in options.bundles.split(",") for m in options.methods.split(",")]
    if options.action == "record":
        for bundle, method in cases:
            run(options.folder / bundle / method, bundle, method)
        return
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        for bundle, method in cases:
            run(new := Path(scratch, bundle, method), bundle, method)
            found[bundle, method] = list(differences(options.folder / bundle / method, new))
    print_header("bundle", "method", "differences")
    for case, lines in found.items():
        print_row(*case, "; ".join(lines[:4]) or "none")
    sys.exit(any(found.values()))


if __name__ == "__main__":
    main()

"""AlphaNet on a six-expert RIDE network, beside the paper: python -m benchmarks.paper_row

It runs the commands that docs/paper.md gives, from the checkpoint on.
"""

import argparse
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from alphanet_pl.report.published import look_up_published
from benchmarks.bundles import print_header, print_row
from benchmarks.generated import SHARED

REPORTED_GROUPS = ("few", "medium", "many", "overall")
RHOS = (0.1, 0.5, 1, 1.5, 3)


def alphanet_pl(*words):
    command = [sys.executable, "-m", "alphanet_pl", *map(str, words)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def top1(metrics, side):
    return np.array([metrics[side]["test"]["top1"][split] for split in REPORTED_GROUPS])


def published(**settings):
    row = look_up_published("cifarlt_ride", "top1", settings, "rho")
    return np.array([row[f"published_{split}"] for split in REPORTED_GROUPS])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", default=SHARED / "data/checkpoints/ride_six_experts.pth")
    parser.add_argument("--cifar", default=SHARED / "data/cifar100lt")
    parser.add_argument("--out", type=Path, default=Path("outputs/paper_row"))
    options = parser.parse_args()
    bundle, runs = options.out / "bundle", options.out / "runs"
    if not (bundle / "bundle.json").exists():
        network = "--model", "ride_resnet32", "--checkpoint", options.checkpoint
        alphanet_pl("extract", *network, "--cifar", options.cifar, "--out", bundle)
    alphanet_pl(
        "+sweep=rho",
        "+experiment=cifarlt_ride",
        "data=files",
        f"data.features={bundle}",
        "data.use_val=false",
        f"rho={','.join(map(str, RHOS))}",
        f"hydra.sweep.dir={runs}",
    )

    changes = defaultdict(list)
    for path in runs.glob("*/metrics.json"):
        metrics = json.loads(path.read_text())
        ours = top1(metrics, "baseline")
        changes[metrics["settings"]["rho"]].append(top1(metrics, "result") - ours)
    theirs = published(method="baseline")
    print_header("ours / the paper's", *REPORTED_GROUPS)
    print_row("baseline", *(f"{a:.1f} / {b:.1f}" for a, b in zip(ours, theirs, strict=True)))
    for rho in RHOS:
        paper = published(method="alphanet", metric="euclidean", rho=rho, k=5) - theirs
        columns = zip(np.transpose(changes[rho]), paper, strict=True)
        cells = (f"{a.mean():+.1f} ± {a.std(ddof=1):.1f} / {b:+.1f}" for a, b in columns)
        print_row(f"ρ = {rho}", *cells)


if __name__ == "__main__":
    main()

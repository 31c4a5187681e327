"""The time of `table` and `report`: python -m benchmarks.reports [--against CHECKOUT]"""

import argparse
import json
import os
import tempfile
from itertools import product
from pathlib import Path

from benchmarks.bundles import SOURCES
from benchmarks.measuring import command, process, show

DATA_SETS = ("demo", "cifar_dino", "tariff_probe")
GRID = ("k=3,5", "rho=0.25,0.5,1,1.5", "seed=range(3)", "epochs=2")
_OTHER_RELEASE = """
sys.path.insert(0, sys.argv.pop(1))
import alphanet_pl
assert alphanet_pl.__file__.startswith(sys.path[0])
from alphanet_pl.cli.main import console
console()
"""


def run_sweeps(folder):
    """Run 72 short AlphaNet jobs on three real data sets."""
    for name in DATA_SETS:
        features, classifier = SOURCES[name]
        data = f"data.name={name}", f"data.features={features}", f"data.classifier={classifier}"
        command("-m", "data=files", *data, *GRID, f"hydra.sweep.dir={folder / name}")


def multiply(runs, folder):
    """Write 2,000 runs' metrics, as 10 data sets × 10 methods × 4 settings × 5 seeds.

    They are copies of the real runs under other names, which is all that `table` reads.
    """
    real = [json.loads(path.read_text()) for path in sorted(runs.glob("*/*/metrics.json"))]
    for index, (data, method, k, seed) in enumerate(product(*map(range, (10, 10, 4, 5)))):
        metrics = real[index * 7 % len(real)]
        copy = metrics | {
            "fingerprint": str(data),
            "data": {"name": f"data {data}"},
            "method": f"method_{method}",
            "settings": metrics["settings"] | {"k": k, "rho": 1, "seed": seed},
        }
        (folder / str(index)).mkdir(parents=True)
        (folder / str(index) / "metrics.json").write_text(json.dumps(copy, indent=1))


def main(runs, against, scratch):
    if not runs.exists():
        run_sweeps(runs)
    multiply(runs, scratch / "many")
    seconds = command("table", scratch / "many").cpu_seconds
    show("table on 2,000 runs, CPU time", f"{seconds:.1f} s", "under 10 s", seconds < 10)
    seconds = command("report", runs, "--out", scratch / "new").cpu_seconds
    show("report on 72 runs, CPU time", f"{seconds:.1f} s")
    if against:
        source = against.absolute() / "src"
        other = process(_OTHER_RELEASE, source, "report", runs, "--out", scratch / "old")
        ratio = seconds / other.cpu_seconds
        text = f"{ratio:.2f} of {other.cpu_seconds:.1f} s"
        show("  against the other release", text, "at most 0.5", ratio <= 0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--runs", type=Path, default=Path("outputs/report_benchmark"))
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        main(options.runs.absolute(), options.against, Path(folder))

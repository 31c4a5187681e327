"""alphanet-pl predict"""

import sys
from pathlib import Path

from alphanet_pl.cli.arguments import Parser, path, positive
from alphanet_pl.cli.terminal import say
from alphanet_pl.runs.prediction import HEADER, prediction_csv
from alphanet_pl.system.errors import InputError

_ABOUT = f"""The CSV has the columns {HEADER}.
Probabilities are the softmax of the saved scores. They are calibrated for method=stack, and for
no other method. A table's columns are matched by name to those that the run was trained on."""


def main(arguments: list[str]) -> None:
    parser = Parser("predict", _ABOUT)
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    parser.add_argument(
        "features",
        type=path,
        metavar="FEATURES",
        help="a samples × width array, or a CSV, TSV or Parquet table",
    )
    parser.add_argument("--top-k", type=positive, default=5, metavar="K", help="default: 5")
    parser.add_argument(
        "--features-key", metavar="KEY", help="the array, or the columns (such as 'emb_*')"
    )
    parser.add_argument("--out", type=path, metavar="FILE", help="default: standard output")
    options = parser.parse_args(arguments)
    if options.out and options.out.exists() and not _is_earlier_output(options.out):
        raise InputError(f"{options.out} exists and is left as it is. Choose another --out.")

    from alphanet_pl.runs.folder import Run
    from alphanet_pl.runs.new_samples import new_samples
    from alphanet_pl.system.writing import replacing

    run = Run.open(options.run)
    head = run.head()
    features = new_samples(run, head, options.features, options.features_key)
    pieces = prediction_csv(head, run.manifest.classes, features, options.top_k)
    if options.out is None:
        sys.stdout.writelines(pieces)
        return
    with replacing(options.out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
    say(f"Wrote predictions for {len(features):,} samples to {options.out}")


def _is_earlier_output(out: Path) -> bool:
    with out.open("rb") as file:
        return file.read(len(HEADER)) in (b"", HEADER.encode())

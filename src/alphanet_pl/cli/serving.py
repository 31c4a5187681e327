"""The commands that put a finished run to use: `predict`, `suggest` and `export`."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path

from alphanet_pl.cli.arguments import Parser, path, positive
from alphanet_pl.cli.terminal import complain, say
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import csv_text, replacing, write_text

_PREDICTION_HEADER = "row,rank,label,name,probability"
_ABOUT_PREDICT = f"""The CSV has the columns {_PREDICTION_HEADER}.
Probabilities are the softmax of the saved scores. They are calibrated only if the run had
method=stack, objective=accuracy and validation data. Other objectives overstate rare classes on
purpose. A table's columns are matched by name to those that the run was trained on.
--out replaces only an earlier prediction file that has not been edited."""
_ABOUT_SUGGEST = """The CSV has a line for each chosen row, the most useful first: its index
in the pool, from 0, and the label, name and probability of its likeliest classes.
Label those rows, add them to the training data, and run again."""


def predict(arguments: list[str]) -> None:
    """Write each new sample's top classes as CSV."""
    parser = Parser("predict", _ABOUT_PREDICT)
    _add_run_and_samples(parser, "FEATURES", top_k=5)
    options = parser.parse_args(arguments)
    if options.out and options.out.exists() and not _is_unedited_prediction(options.out):
        raise InputError(
            f"{options.out} exists, and is not an unedited output of predict, so it is left as it "
            "is. Choose another --out, or delete it."
        )

    from alphanet_pl.runs.folder import Run
    from alphanet_pl.runs.prediction import predict_top_classes, read_new_samples

    run = Run.open(options.run)
    head = run.head()
    features = read_new_samples(run, head, options.features, options.features_key)
    pieces = predict_top_classes(head, run.manifest.classes, features, options.top_k)
    _write(chain([f"{_PREDICTION_HEADER}\n"], map(csv_text, pieces)), options.out)
    if options.out:
        # Without a writable cache, the header alone tells whether the file may be replaced.
        with suppress(OSError):
            write_text(_checksum_path(options.out), _checksum(options.out))
        say(f"Wrote predictions for {len(features):,} samples to {options.out}")


def suggest(arguments: list[str]) -> None:
    """Write the rows of a pool that are most worth labelling, as CSV."""
    parser = Parser("suggest", _ABOUT_SUGGEST)
    _add_run_and_samples(parser, "POOL", top_k=3)
    parser.add_argument(
        "--count", type=positive, default=100, metavar="N", help="how many rows (default: 100)"
    )
    options = parser.parse_args(arguments)
    # Even an earlier list is kept, because someone may have written labels into it.
    if options.out and options.out.exists() and options.out.stat().st_size:
        raise InputError(f"{options.out} exists and is left as it is. Choose another --out.")

    from alphanet_pl.adapters.objects.pools import Pool
    from alphanet_pl.runs.folder import DETAILS, Run
    from alphanet_pl.runs.prediction import file_rows, read_new_samples
    from alphanet_pl.runs.suggestion import require_counts, suggest_rows, tabulate_likeliest

    run = Run.open(options.run)
    head, counts = (
        run.head(),
        require_counts(run.details if (run.folder / DETAILS).exists() else {}),
    )
    features = read_new_samples(run, head, options.features, options.features_key)
    pool = Pool.from_features(features, head)
    rows, warnings = suggest_rows(pool, head, counts, run.metrics, options.count)
    columns = tabulate_likeliest(pool, head, run.manifest.classes, rows, options.top_k)
    columns["row"] = file_rows(features)[rows].tolist()
    _write([csv_text([list(columns), *zip(*columns.values(), strict=True)])], options.out)
    for warning in warnings:
        complain(f"Warning: {warning}")
    if options.out:
        say(f"Wrote the {len(rows):,} of {pool.size:,} rows most worth labelling to {options.out}")


def _add_run_and_samples(parser: Parser, metavar: str, top_k: int) -> None:
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    parser.add_argument(
        "features",
        type=path,
        metavar=metavar,
        help="a samples × features array, or a CSV, TSV or Parquet table",
    )
    parser.add_argument(
        "--top-k",
        type=positive,
        default=top_k,
        metavar="K",
        help=f"how many classes to give for each sample (default: {top_k})",
    )
    parser.add_argument(
        "--features-key", metavar="KEY", help="the array, or the columns (such as 'emb_*')"
    )
    parser.add_argument("--out", type=path, metavar="FILE", help="default: standard output")


def _is_unedited_prediction(out: Path) -> bool:
    """Return whether a file is empty, or is as `predict` wrote it, and may thus be replaced.

    A file whose checksum was not recorded on this machine is judged by its header.
    """
    with out.open("rb") as file:
        header = file.readline(200)
    if header != f"{_PREDICTION_HEADER}\n".encode():
        return not header
    try:
        return _checksum_path(out).read_text() == _checksum(out)
    except OSError:
        return True


def _checksum_path(out: Path) -> Path:
    """Return where the checksum of a prediction file is kept, in the user's cache folder."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    name = hashlib.sha256(os.fsencode(out.resolve())).hexdigest()
    return cache / "alphanet_pl" / "predictions" / name


def _checksum(out: Path) -> str:
    with out.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(pieces: Iterable[str], out: Path | None) -> None:
    if out is None:
        sys.stdout.writelines(pieces)
        return
    with replacing(out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)


def export(arguments: list[str]) -> None:
    """Write a run's head into a copy of the checkpoint that it came from."""
    parser = Parser("export", "Only the head's numbers change; everything else is copied as it is.")
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    parser.add_argument(
        "checkpoint",
        type=path,
        metavar="CHECKPOINT",
        help="the file, or save_pretrained folder, that the run's head came from",
    )
    parser.add_argument(
        "--out", type=path, required=True, metavar="PATH", help="a new file or folder"
    )
    options = parser.parse_args(arguments)

    from alphanet_pl.adapters.checkpoints.export import export_head
    from alphanet_pl.adapters.scores import KINDS
    from alphanet_pl.runs.folder import Run

    run = Run.open(options.run)
    if run.metrics.get("inputs") in KINDS:
        raise InputError(
            f"{options.run} corrected a model's scores, and not a head that a checkpoint holds. "
            "Use alphanet_pl.load(RUN).predict on the scores of new samples."
        )
    if run.metrics["baseline_fingerprint"] is None:
        raise InputError(
            f"{options.run} was saved from an older Correction, which does not record the head "
            "that it corrected. Call correct again, and save that."
        )
    for note in export_head(
        run.head(), run.metrics["baseline_fingerprint"], options.checkpoint, options.out
    ):
        say(note)
    say(f"Checkpoint: {options.out}")

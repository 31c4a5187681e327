"""The commands that put a finished run to use: `predict`, `rule`, `suggest` and `export`."""

import argparse
import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from alphanet_pl.cli.arguments import Parser, path, positive
from alphanet_pl.cli.terminal import complain, say
from alphanet_pl.system.errors import InputError, flag_wording
from alphanet_pl.system.writing import csv_text, replacing, write_json, write_text

if TYPE_CHECKING:
    from alphanet_pl.decisions.rules import Rule
    from alphanet_pl.runs.folder import Run

_PREDICTION_HEADER = "row,rank,label,name,probability"
_TOP_K = 5
_ABOUT_PREDICT = f"""The CSV has the columns {_PREDICTION_HEADER}.
Probabilities are the softmax of the saved scores. They are calibrated only if the run had
method=stack, objective=accuracy and validation data. Other objectives overstate rare classes on
purpose. A table's columns are matched by name to those that the run was trained on.
--out replaces only an earlier prediction file that has not been edited.

With --coverage, a sample gets a line for each class of its prediction set, or one blank line if
the set is empty. With --precision it gets one line, with a further column, accepted. In both cases
the probabilities are calibrated for the validation data, whatever the objective.

For a multilabel run, a sample gets a line for each predicted label, or one blank line."""
_ABOUT_RULE = """It prints what the rule achieves, and adds its numbers to RUN/rules.json, so that
it can be served without this package. predict takes the same options, and applies the rule."""
_ABOUT_EXPORT = """Only the head changes, with the classes that the file records.
Everything else is copied as it is."""
_ABOUT_SUGGEST = """The CSV has a line for each chosen row, the most useful first: its index
in the pool, from 0, and the label, name and probability of its likeliest classes.
Label those rows, add them to the training data, and run again."""


def predict(arguments: list[str]) -> None:
    """Write each new sample's top classes as CSV."""
    parser = Parser("predict", _ABOUT_PREDICT)
    _add_run_and_samples(parser, "FEATURES", _TOP_K)
    parser.set_defaults(top_k=None)
    _add_rule_options(parser, required=False)
    options = parser.parse_args(arguments)
    if options.out and options.out.exists() and not _is_unedited_prediction(options.out):
        raise InputError(
            f"{options.out} exists, and is not an unedited output of predict, so it is left as it "
            "is. Choose another --out, or delete it."
        )

    from alphanet_pl.runs.folder import Run, is_multilabel
    from alphanet_pl.runs.prediction import predict_lines, read_new_samples

    run = Run.open(options.run)
    head, chosen = run.head(), _choose_rule(run, options)
    if options.top_k and (chosen or is_multilabel(run.metrics)):
        source = "the rule" if chosen else "a multilabel head"
        raise InputError(
            f"--top-k does not apply, as {source} decides what is listed. Leave it out."
        )
    features = read_new_samples(run, head, options.features, options.features_key)
    batches = predict_lines(run, head, features, options.top_k or _TOP_K, chosen)
    header = _PREDICTION_HEADER + ",accepted" * (options.precision is not None)
    _write(chain([f"{header}\n"], map(csv_text, batches)), options.out)
    for warning in chosen.warnings if chosen else ():
        complain(f"Warning: {warning}")
    if options.out:
        # Without a writable cache, the header alone tells whether the file may be replaced.
        with suppress(OSError):
            write_text(_checksum_path(options.out), _checksum(options.out))
        say(f"Wrote predictions for {len(features):,} samples to {options.out}")


def rule(arguments: list[str]) -> None:
    """Make a prediction-set or abstention rule, print what it achieves, and store it in the run."""
    parser = Parser("rule", _ABOUT_RULE)
    parser.add_argument("run", type=path, metavar="RUN", help="a finished run's folder")
    _add_rule_options(parser, required=True)
    options = parser.parse_args(arguments)

    from alphanet_pl.decisions.rules import add_rule
    from alphanet_pl.report.rules import summarise_rule
    from alphanet_pl.runs.folder import RULES, RULES_FORMAT, Run

    run = Run.open(options.run)
    chosen = _choose_rule(run, options)
    assert chosen is not None
    say(summarise_rule(chosen).as_text())
    write_json(run.folder / RULES, {"format": RULES_FORMAT, "rules": add_rule(run.rules, chosen)})
    say(f"File: {run.folder / RULES}")


def _add_rule_options(parser: Parser, *, required: bool) -> None:
    kinds = parser.add_mutually_exclusive_group(required=required)
    for group, flag, meaning in (
        (kinds, "--coverage", "make prediction sets that hold the true class this often, as 0.9"),
        (kinds, "--precision", "accept only answers that are right this often, as 0.9"),
        (parser, "--confidence", "the probability of reaching --precision (default: 0.9)"),
    ):
        group.add_argument(flag, type=float, metavar="P", help=meaning)
    parser.add_argument(
        "--average",
        choices=("macro", "micro"),
        help="whether --coverage is a mean over classes (macro, the default) or over samples",
    )


def _choose_rule(run: "Run", options: argparse.Namespace) -> "Rule | None":
    """Make the rule that the options ask for, if any."""
    from alphanet_pl.decisions.rules import Abstention, PredictionSets
    from alphanet_pl.runs.decisions import require_evidence
    from alphanet_pl.runs.folder import DETAILS

    pairs = {"average": "coverage", "confidence": "precision"}
    for option, target in pairs.items():
        if getattr(options, option) is not None and getattr(options, target) is None:
            raise InputError(f"--{option} only applies with --{target}. Add that, or leave it out.")
    if options.coverage is None and options.precision is None:
        return None
    evidence = require_evidence(run.details if (run.folder / DETAILS).exists() else {}, run.metrics)
    with flag_wording({key: f"--{key}" for key in (*pairs, *pairs.values())}):
        if options.coverage is not None:
            return PredictionSets.choose(evidence, options.coverage, options.average or "macro")
        confidence = 0.9 if options.confidence is None else options.confidence
        return Abstention.choose(evidence, options.precision, confidence)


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
    details = run.details if (run.folder / DETAILS).exists() else {}
    head, counts = run.head(), require_counts(details, run.metrics)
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
    try:
        return not header or _checksum_path(out).read_text() == _checksum(out)
    except OSError:
        return header == f"{_PREDICTION_HEADER}\n".encode()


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
    parser = Parser("export", _ABOUT_EXPORT)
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
    from alphanet_pl.adapters.checkpoints.new_classes import NewClasses
    from alphanet_pl.adapters.scores import KINDS
    from alphanet_pl.runs.folder import Run, is_multilabel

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
    new = None
    if changes := run.metrics.get("class_changes"):
        new = NewClasses(run.manifest.classes, changes["original_classes"], changes["target"])
    original = run.metrics["baseline_fingerprint"]
    for note in export_head(
        run.head(),
        original,
        options.checkpoint,
        options.out,
        new,
        is_multilabel=is_multilabel(run.metrics),
    ):
        say(note)
    say(f"Checkpoint: {options.out}")

"""The tables and the recommendation of `compare`, and the record that a report reads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.methods.selection.folds import FOLDS
from alphanet_pl.report.markup import DASH, Table
from alphanet_pl.report.summary import percent, shown_measures, support_line
from alphanet_pl.runs.folder import MetricTable, get_metrics, reported_split
from alphanet_pl.runs.standings import BASELINE, DEFAULT, Standings
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import write_json, write_text

RECORD, FORMAT = "comparison.json", 1


def build_tables(standings: Standings) -> list[Table]:
    """Build the ranking and, where there is test data, the table of figures by split."""
    first = next(iter(standings.metrics.values()))
    measures = shown_measures(first, standings.objective) if reported_split(first) == "test" else []
    on_test: dict[str, MetricTable] = {BASELINE: get_metrics(first, "baseline", "test")}
    on_test |= {name: get_metrics(m, "result", "test") for name, m in standings.metrics.items()}
    # A folder that is compared into again may hold runs from before a measure existed.
    measures = [m for m in measures if all(m in figures for figures in on_test.values())]
    rows = []
    for name in standings.ranked:
        row: dict[str, Any] = {"method": name}
        if standings.scores:
            ends = standings.behind(name).interval
            row["held-out"] = standings.scores[name].value
            row["against_the_best"] = DASH if name == standings.ranked[0] else _interval(ends)
        if measures:
            row |= {split: on_test[name]["top1"][split] for split in (*GROUPS, "overall")}
            row |= {m: on_test[name][m]["overall"] for m in measures if m != "top1"}
        rows.append(row)
    frame = pd.DataFrame(rows)
    frame = frame.astype({split: float for split in GROUPS if split in frame})
    tables = [Table("compare", "All methods", _caption(standings, first, measures), frame)]
    by_split = [
        {"method": name}
        | {
            METRIC_NAMES[m]: " / ".join(percent(on_test[name][m][s]).rjust(4) for s in GROUPS)
            for m in measures
            if m != "top1"
        }
        for name in standings.ranked
    ]
    if len(measures) > 1:
        caption = "On test data, for the classes with few / medium / many training samples."
        tables.append(Table("compare_by_split", "By split", caption, pd.DataFrame(by_split)))
    return tables


def _caption(standings: Standings, first: dict[str, Any], measures: list[str]) -> str:
    objective, sentences = METRIC_NAMES[METRIC_OF[standings.objective]], []
    if standings.scores and standings.why_training:
        sentences.append(
            f"{standings.why_training}, so 'held-out' is the {objective} on "
            f"{standings.samples:,} training samples that were left out. Your head has seen those, "
            "so a plain logistic head stood in for it."
        )
    elif standings.scores:
        sentences.append(
            f"'Held-out' is the {objective} on {standings.samples:,} validation samples, in "
            f"{FOLDS} folds that were each left out of their fit."
        )
    if standings.scores:
        sentences.append("Its difference from the best has a paired 95% interval.")
    if measures:
        sentences.append(
            "The other columns are on test data, which had no part in the ranking; those from few "
            f"to overall are top-1 accuracy. {support_line(first)}"
        )
    return " ".join(sentences).strip()


def _interval(ends: tuple[float, float]) -> str:
    return f"[{ends[0]:+.1f}, {ends[1]:+.1f}]"


def word_recommendation(standings: Standings) -> str:
    """Say which method to use and why, and whether its gain over the baseline is beyond chance."""
    name, scores = standings.recommended, standings.scores
    objective = METRIC_NAMES[METRIC_OF[standings.objective]]
    choice = "keep the baseline" if name == BASELINE else name
    sentences = [f"Recommended for {objective}: {choice}."]
    if not scores:
        sentences.append(
            "That is only a default: no class has a second sample to hold out, so nothing was "
            "compared. Add validation data."
        )
        return " ".join(sentences)
    if name != BASELINE:
        gain = scores[name] - scores[BASELINE]
        verb = "leads" if gain.value >= 0 else "differs from"
        sentences.append(f"On held-out samples it {verb} the baseline by {_points(gain)}.")
        if not standings.beats(name, BASELINE):
            sentences.append(
                "That is within chance, so it may be no better than the baseline. More validation "
                "data would tell."
            )
    best = standings.ranked[0]
    if DEFAULT not in scores:
        sentences.append(f"It scored best, and {DEFAULT}, the default, could not run.")
    elif name != DEFAULT:
        lead = _points(scores[name] - scores[DEFAULT])
        sentences.append(f"It beats {DEFAULT}, the default, by {lead}.")
    elif (lead_of_best := -standings.behind(name).value) >= 0.05:
        sentences.append(
            f"{'The baseline' if best == BASELINE else best} scored {lead_of_best:.1f} more, which "
            f"is within chance, and {DEFAULT} has the best record on other data sets."
        )
    return " ".join(sentences)


def _points(difference: Estimate) -> str:
    low, high = difference.interval
    return f"{difference.value:+.1f} points (95% interval {low:+.1f} to {high:+.1f})"


def write_comparison(standings: Standings, folder: Path) -> None:
    """Write the tables, the recommendation and comparison.json."""
    tables, advice = build_tables(standings), word_recommendation(standings)
    for table in tables:
        table.save(folder)
    write_text(folder / "recommendation.txt", advice + "\n")
    first = next(iter(standings.metrics.values()))
    record = {
        "format": FORMAT,
        "fingerprint": first["fingerprint"],
        "objective": standings.objective,
        "recommended": standings.recommended,
        "recommendation": advice,
        "left_out": standings.failures,
        "caption": tables[0].caption,
        "rows": tables[0].frame.astype(object).where(pd.notna, None).to_dict("records"),
    }
    write_json(folder / RECORD, record)


@dataclass(frozen=True)
class Verdict:
    """A stored comparison. `folder` is the recommended run, unless that is the baseline."""

    advice: str
    table: Table
    folder: Path | None


def stored_verdicts(root: Path) -> dict[str, Verdict]:
    """Read the comparisons below a folder, by their input's fingerprint; of several, the latest."""
    found = {}
    for path in sorted(root.rglob(RECORD), key=lambda path: path.stat().st_mtime):
        record = read_versioned_json(path, FORMAT)
        try:
            name, frame = record["recommended"], pd.DataFrame(record["rows"])
            table = Table("compare", "All methods", str(record["caption"]), frame)
            folder = None if name in (None, BASELINE) else path.parent / name
            found[record["fingerprint"]] = Verdict(str(record["recommendation"]), table, folder)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Run compare again.") from error
    return found

"""The tables and the recommendation of `compare`, and comparison.json, which a report reads."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from alphanet_pl.core.class_groups import GROUPS
from alphanet_pl.core.folds import FOLDS
from alphanet_pl.evaluation.intervals import Estimate
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.formats.text import read_versioned_json
from alphanet_pl.report.markup import DASH, Table
from alphanet_pl.report.summary import percent, shown_measures, support_line
from alphanet_pl.runs.folder import MetricTable, get_metrics, main_metric, reported_split
from alphanet_pl.runs.standings import BASELINE, DEFAULT, Standings
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.writing import write_json, write_text

RECORD, FORMAT = "comparison.json", 1


def build_tables(standings: Standings) -> list[Table]:
    """Build the ranking and, where there is test data, the table of metrics by class group."""
    first = next(iter(standings.metrics.values()))
    shown = shown_measures(first, standings.objective) if reported_split(first) == "test" else []
    on_test: dict[str, MetricTable] = {BASELINE: get_metrics(first, "baseline", "test")}
    on_test |= {name: get_metrics(m, "result", "test") for name, m in standings.metrics.items()}
    # An existing output folder may hold runs from before a metric existed.
    shown = [m for m in shown if all(m in each for each in on_test.values())]
    rows, main = [], main_metric(first)
    for name in standings.ranked:
        row: dict[str, Any] = {"method": name}
        if standings.scores:
            ends = standings.behind(name).interval
            row["held-out"] = standings.scores[name].value
            row["against_the_best"] = DASH if name == standings.ranked[0] else _interval(ends)
        if shown:
            row |= {group: on_test[name][main][group] for group in (*GROUPS, "overall")}
            row |= {m: on_test[name][m]["overall"] for m in shown if m != main}
        if standings.selected:
            row["selected"] = standings.selected.get(name, DASH)
        rows.append(row)
    frame = pd.DataFrame(rows)
    frame = frame.astype({group: float for group in GROUPS if group in frame})
    tables = [Table("compare", "All methods", _caption(standings, first, shown), frame)]
    by_group = [
        {"method": name}
        | {
            METRIC_NAMES[m]: " / ".join(percent(on_test[name][m][s]).rjust(4) for s in GROUPS)
            for m in shown
            if m != main
        }
        for name in standings.ranked
    ]
    if len(shown) > 1:
        caption = "On test data, for the classes with few / medium / many training samples."
        tables.append(Table("compare_by_split", "By class group", caption, pd.DataFrame(by_group)))
    return tables


def _caption(standings: Standings, first: dict[str, Any], shown: list[str]) -> str:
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
    if standings.selected and standings.scores:
        sentences.append(
            "'Selected' has the best settings on those samples. For 'held-out', each fold was "
            "scored with the settings that the other folds chose."
        )
    if shown:
        sentences.append(
            "The other columns are on test data, which the ranking did not use; those from few "
            f"to overall are {METRIC_NAMES[main_metric(first)]}. {support_line(first)}"
        )
    return " ".join(sentences).strip()


def _interval(ends: tuple[float, float]) -> str:
    return f"[{ends[0]:+.1f}, {ends[1]:+.1f}]"


def word_recommendation(standings: Standings) -> str:
    """Say which method to use and why, and whether its gain over the baseline is beyond chance."""
    name, scores = standings.recommended, standings.scores
    objective = METRIC_NAMES[METRIC_OF[standings.objective]]
    choice = "keep the baseline" if name == BASELINE else name
    choice += f" with {standings.selected[name]}" if name in standings.selected else ""
    sentences = [f"Recommended for {objective}: {choice}."]
    if not scores:
        sentences.append(
            "That is only a default: there were too few samples to hold out, so nothing was "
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
    if best == BASELINE and not standings.can_keep_baseline:
        sentences.append(
            "The baseline scored best, but one layer cannot hold it with these class changes. To "
            "keep it, map your present model's predictions to the new classes."
        )
    elif DEFAULT not in scores:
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
        "recommended_run": standings.runs.get(standings.recommended),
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
    """Read the comparisons below a folder, keeping the latest for each input's fingerprint."""
    found = {}
    for path in sorted(root.rglob(RECORD), key=lambda path: path.stat().st_mtime):
        record = read_versioned_json(path, FORMAT)
        try:
            name, frame = record["recommended"], pd.DataFrame(record["rows"])
            table = Table("compare", "All methods", str(record["caption"]), frame)
            folder = None if name in (None, BASELINE) else path.parent / name
            if folder and record.get("recommended_run"):
                folder = path.parent / record["recommended_run"]
            found[record["fingerprint"]] = Verdict(str(record["recommendation"]), table, folder)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Run compare again.") from error
    return found

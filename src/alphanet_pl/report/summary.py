"""The printout of one run, for the terminal and for notebooks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from alphanet_pl.core.bundle import SPLIT_NAMES
from alphanet_pl.core.class_groups import GROUPS, SHOWN_GROUPS
from alphanet_pl.evaluation.accuracy import ByGroup
from alphanet_pl.evaluation.multilabel import MULTILABEL_METRICS
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.runs.folder import get_change, get_metrics, is_multilabel, reported_split

Metrics = dict[str, Any]

# These CSS classes keep MathJax from reading a name between dollar signs as a formula.
_NOTEBOOK_BLOCK = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_TEXT_COLUMNS = 2
_SIDES = ("baseline", "result")
# The entries of metrics.json that hold accuracy with the classes weighted as the user asked.
_WEIGHTED = {"weighted": "weighted accuracy", "under_prior": "accuracy under class_prior"}
_MAX_NAME = 40
_MULTILABEL_SERVING = (
    "These are the results of predicting each label whose sigmoid is over 0.5, as the tuned "
    "thresholds are folded into the biases."
)


@dataclass(frozen=True)
class Summary:
    """A run's printout.

    Attributes:
        opening: sentences on what the rare classes gained, and what that cost.
        title: the caption of the table.
        header: the table's column names.
        rows: the metrics before and after. It is empty if nothing was measured.
        lines: the warnings, remarks and notes under the table.
    """

    opening: list[str]
    title: str
    header: list[str]
    rows: list[list[str]]
    lines: list[str]

    def as_text(self) -> str:
        """Format the summary for a terminal."""
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = (
            "  ".join(
                cell.ljust(width) if column < _TEXT_COLUMNS else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in table
        )
        blocks = (
            "\n".join(map(replace_control_characters, block))
            for block in (self.opening, [self.title], rows, self.lines)
        )
        return "\n\n".join(filter(None, blocks))

    def as_html(self) -> str:
        """Format the summary for a notebook."""

        def row(cells: list[str], tag: str) -> str:
            pieces = (
                f'<{tag} style="text-align: {"left" if column < _TEXT_COLUMNS else "right"}">'
                f"{escape(cell)}</{tag}>"
                for column, cell in enumerate(cells)
            )
            return f"<tr>{''.join(pieces)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        table = f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        opening = f"<p><strong>{escape(' '.join(self.opening))}</strong></p>" * bool(self.opening)
        title = f"<p>{escape(self.title)}</p>"
        return notebook_block(opening + title + (table if body else ""), self.lines)


def notebook_block(html: str, lines: Iterable[str]) -> str:
    """Join some HTML and lines of plain text into one block for a notebook."""
    return _NOTEBOOK_BLOCK.format(html + "".join(f"<p>{escape(line)}</p>" for line in lines))


def replace_control_characters(text: str) -> str:
    """Replace control characters, which could break a row or steer a terminal, with spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def summarise(metrics: Metrics) -> Summary:
    """Build a run's summary from its metrics."""
    chosen = ", ".join(
        f"{key.replace('_', ' ')} {value:.4g}" for key, value in metrics["chosen"].items()
    )
    name = metrics.get("data", {}).get("name")
    title = metrics["method"] + (f" ({chosen})" if chosen else "") + (f" on {name}" if name else "")
    lines = [
        *_changed_class_lines(metrics),
        _MULTILABEL_SERVING if is_multilabel(metrics) else None,
        shift_line([metrics]),
        _losses_line(metrics),
        *_budget_lines(metrics),
        *map(_recall_line, metrics.get("min_recall", ())),
        validation_line(metrics),
        _trained_on_validation_line(metrics),
        *(f"Warning: {warning}" for warning in metrics.get("warnings", ())),
        *(f"Note: {note}" for note in metrics["notes"]),
    ]
    unit = "per label:" if is_multilabel(metrics) else "per class:"
    header, remarks = ["training samples", unit, *SHOWN_GROUPS], [line for line in lines if line]
    split = reported_split(metrics)
    if split is None:
        title += ". There is no test or validation data, so nothing was measured."
        return Summary([], title, header, [], remarks)
    is_held_out = split == "val" and _is_held_out(metrics)
    title += f": {'held-out ' if is_held_out else ''}{SPLIT_NAMES[split]} results, in %"
    return Summary(_opening(metrics, split), title, header, _rows(metrics, split), remarks)


def _compared(metrics: Metrics, split: str) -> Iterator[tuple[str, ByGroup, ByGroup]]:
    """Yield each shown metric's name with its values before and after, the main one first."""
    for key, name in _WEIGHTED.items():
        if key in metrics:
            before, after = (metrics[key][split][side]["top1"] for side in _SIDES)
            yield name, before, after
    for metric in shown_measures(metrics):
        before, after = (get_metrics(metrics, side, split)[metric] for side in _SIDES)
        yield METRIC_NAMES[metric], before, after


def _opening(metrics: Metrics, split: str) -> list[str]:
    """Say how the objective changed for the rare classes, for the others, and overall."""
    name, before, after = next(_compared(metrics, split))
    name = name.removeprefix("top-1 ")

    def change(group: str) -> str:
        old, new = percent(before[group]), percent(after[group])
        if old == new:
            return f"stayed at {new}%"
        return f"{'fell' if float(new) < float(old) else 'rose'} from {old}% to {new}%"

    method, classes = metrics["method"], _classes(metrics)
    if None in (before["few"], before.get("base")):
        return [f"With {method}, {name} {change('overall')}."]
    return [
        f"With {method}, {name} on the rare {classes} {change('few')}.",
        f"On the other {classes} it {change('base')}, and overall it {change('overall')}.",
    ]


def headline(metrics: Metrics) -> list[str]:
    """List the objective before and after, and the number of warnings, as short clauses."""
    clauses = []
    if split := reported_split(metrics):
        metric = METRIC_OF.get(metrics.get("objective", ""), "top1")
        before, after = (get_metrics(metrics, s, split)[metric] for s in ("baseline", "result"))
        changes = ", ".join(
            f"{group} {percent(before[group])} → {percent(after[group])}"
            for group in ("few", "overall")
            if before[group] is not None
        )
        caveat = ""
        if split == "val" and (metrics.get("val_use") != "none" or metrics.get("val_seen")):
            caveat = " (held out)" if _is_held_out(metrics) else " (optimistic)"
        clauses.append(f"{SPLIT_NAMES[split]} {METRIC_NAMES[metric]}{caveat}: {changes}")
    if count := len(metrics.get("warnings", ())):
        clauses.append(f"{count} warning{'s' * (count > 1)}")
    return clauses


def brief_lines(metrics: Metrics) -> list[str]:
    """Give the objective before and after in one sentence, followed by the warnings."""
    changes = headline(metrics)[:1] if reported_split(metrics) else []
    return [
        *(f"With {metrics['method']}, {change}." for change in changes),
        *(f"Warning: {warning}" for warning in metrics.get("warnings", ())),
    ]


def percent(value: float | None, sign: str = "") -> str:
    """Format a percentage to one decimal, or None as a dash."""
    return "–" if value is None else f"{value:{sign}z.1f}"


def shown_measures(metrics: Metrics, objective: str | None = None) -> list[str]:
    """List the metrics to show, the objective first.

    Balanced accuracy is left out on balanced data, where it equals top-1 accuracy.
    """
    split = reported_split(metrics) or "test"
    known = MULTILABEL_METRICS if is_multilabel(metrics) else METRIC_NAMES
    names = [name for name in known if name in metrics["result"][split]]
    if _support(metrics, split).get("is_balanced"):
        names = [name for name in names if name != "balanced_accuracy"]
    first = METRIC_OF.get(objective or metrics.get("objective", ""))
    return sorted(names, key=lambda name: name != first)


def shift_line(runs: Sequence[Metrics]) -> str | None:
    """Compare a method, averaged over `runs`, with simply raising the rare classes' scores.

    Return None if the method left the other classes more accurate than any such shift can.
    """
    split = reported_split(runs[0])
    if split is None or runs[0]["tradeoff"][split] is None:
        return None
    reached = [run["tradeoff"][split]["few_by_plain_shift"] for run in runs]
    if None in reached:
        return None
    ours = np.mean([get_metrics(run, "result", split)["top1"]["few"] or 0.0 for run in runs])
    return (
        f"Top-1 accuracy on the rare classes is {ours:.1f}% with {runs[0]['method']}. Adding one "
        f"constant to their scores instead gives {np.mean(reached):.1f}%, at the same cost to the "
        "others."
    )


def validation_line(metrics: Metrics) -> str | None:
    """Say how far results can be trusted, if they were measured on validation data."""
    if reported_split(metrics) != "val":
        return None
    if metrics.get("val_seen"):
        return (
            "There is no test data, and the head had already been fitted on these samples, so "
            "expect much lower results on new ones."
        )
    if _is_held_out(metrics):
        line = "There is no test data. Each validation sample was scored by a fit that left it out."
        if metrics.get("counts") or is_multilabel(metrics):
            line += (
                " That is fair only if your head has never been fitted on these samples, which "
                "cannot be checked here."
            )
        return line
    use = metrics.get("val_use", "tuned")
    if use == "none":
        return None
    return (
        f"There is no test data. The method was {use} on these samples, so expect lower results "
        "on new ones."
    )


def support_line(metrics: Metrics) -> str:
    """Say how many samples and classes each class group was measured on."""
    if not (support := _support(metrics, reported_split(metrics))):
        return ""
    sizes = (
        f"{support['samples'][group]:,} in {support['classes'][group]:,} ({group})"
        for group in GROUPS
    )
    return f"Measured on this many samples in this many classes: {', '.join(sizes)}."


def _is_held_out(metrics: Metrics) -> bool:
    """Return whether each validation sample was scored by a head that had never seen it."""
    return bool(metrics.get("held_out")) and not metrics.get("val_seen")


def _classes(metrics: Metrics) -> str:
    """Return the task's word for the rows of its head."""
    return "labels" if is_multilabel(metrics) else "classes"


def _support(metrics: Metrics, split: str | None) -> dict[str, Any]:
    """Return a split's numbers of samples and classes, which the oldest runs do not record."""
    return (metrics.get("support") or {}).get(split) or {}


def _changed_class_lines(metrics: Metrics) -> Iterator[str]:
    """Say what the table compares, if the classes changed or there was no training data."""
    if "class_changes" in metrics:
        yield (
            "The classes have changed, so the baseline is your present model with its predictions "
            "mapped to the new classes."
        )
    added = metrics.get("added_classes")
    if added and added["recall"] is not None:
        subject = "added class has a" if added["count"] == 1 else "added classes have a mean"
        before, after = (percent(added["others"][side]) for side in _SIDES)
        yield (
            f"The {subject} recall of {added['recall']:.1f}%. That of the others went from "
            f"{before}% to {after}%."
        )
    if metrics.get("counts") == "estimated":
        yield (
            "There is no training data, so the classes were grouped by how often the head "
            "expects them. If you know their training counts, give them as counts."
        )


def _losses_line(metrics: Metrics) -> str | None:
    """Name the classes whose recall fell most, and what they are now mistaken for."""
    losses = [
        f"{_short(each['name'])} ({each['baseline']:.0f} → {each['result']:.0f}%, now taken for "
        f"{_short(each['confused_with']['name'])})"
        for each in metrics.get("largest_losses", ())
    ]
    subject = "class" if len(losses) == 1 else "classes"
    return f"Recall fell most for the {subject} {'; '.join(losses)}." if losses else None


def _recall_line(entry: Metrics) -> str:
    """Give the recall of a class that has a minimum, on each split, with its interval."""
    found = [
        f"{entry[split]['recall']:.1f}% on {entry[split]['samples']:,} {where} (95% interval "
        f"{' to '.join(map(percent, entry[split]['interval']))})"
        for split, where in (("val", "out-of-fold validation samples"), ("test", "test samples"))
        if split in entry
    ]
    return (
        f"For a minimum of {entry['target']:.10g}%, class {_short(entry['name'])} has a recall of "
        f"{', and '.join(found)}."
    )


def _trained_on_validation_line(metrics: Metrics) -> str | None:
    """Say that the validation data is used up, if the method learned from it."""
    if metrics.get("val_use") != "fitted" or metrics.get("val_seen"):
        return None
    rules = "" if is_multilabel(metrics) else ", prediction_sets()"
    return (
        f"{metrics['method']} was trained on the validation rows too, so do not choose thresholds "
        f"on its scores for them. Use held_out_proba(){rules} or abstain()."
    )


def _short(name: str) -> str:
    return name if len(name) <= _MAX_NAME else f"{name[: _MAX_NAME - 1]}…"


def _budget_lines(metrics: Metrics) -> Iterator[str]:
    """Say how much of each budget was used."""
    data = "held-out validation data" if _is_held_out(metrics) else "validation data"
    was_fitted = metrics.get("val_use") == "fitted" or bool(metrics.get("val_seen"))
    is_optimistic = was_fitted and not _is_held_out(metrics)
    for key, group, subject in (
        ("budget", "overall", "overall accuracy"),
        ("base_budget", "base", "the accuracy of the classes that are not rare"),
    ):
        if (allowed := metrics["settings"].get(key)) is None:
            continue
        if (change := get_change(metrics, "val", "top1", group)) is not None:
            yield (
                f"On {data}, {subject} changed by {change:+.2f} points, within the "
                f"{key.replace('_', ' ')} of {allowed:.10g}."
                + (" That is optimistic: the head was fitted on these samples." * is_optimistic)
            )


def _rows(metrics: Metrics, split: str) -> list[list[str]]:
    """Build the table's rows: each metric before and after, and then the amount of data."""
    rows = []
    intervals = {METRIC_NAMES[k]: v for k, v in metrics.get("intervals", {}).get(split, {}).items()}
    for name, *sides in _compared(metrics, split):
        before, after = ([side[group] for group in SHOWN_GROUPS] for side in sides)
        pairs = zip(before, after, strict=True)
        changes = [None if old is None or new is None else new - old for old, new in pairs]
        rows += [
            [name, "baseline", *map(percent, before)],
            ["", "result", *map(percent, after)],
            ["", "change", *(percent(change, "+") for change in changes)],
        ]
        if name in intervals:
            ends = (intervals[name][group] or [None] for group in SHOWN_GROUPS)
            spans = (" to ".join(percent(end, "+") for end in each) for each in ends)
            rows.append(["", "95% interval", *spans])
    if support := _support(metrics, split):
        for title, word, unit in (
            ("measured on", "samples", "samples"),
            ("", _classes(metrics), "classes"),
        ):
            rows.append([title, word, *(f"{support[unit][group]:,}" for group in SHOWN_GROUPS)])
    return rows

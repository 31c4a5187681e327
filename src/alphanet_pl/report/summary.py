"""One run's closing table and the lines under it, for the terminal and for notebooks."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from alphanet_pl.core.class_groups import GROUPS, SHOWN_GROUPS
from alphanet_pl.evaluation.objectives import METRIC_NAMES, METRIC_OF
from alphanet_pl.runs.folder import SPLIT_NAMES, get_change, get_metrics, reported_split

Metrics = dict[str, Any]

# These classes keep MathJax from reading a name between dollar signs as a formula.
_NOTEBOOK_BLOCK = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_TEXT_COLUMNS = 2


@dataclass(frozen=True)
class Summary:
    """A run's figures before and after, with its warnings and notes in `lines`.

    `rows` is empty where nothing was measured.
    """

    title: str
    header: list[str]
    rows: list[list[str]]
    lines: list[str]

    def as_text(self) -> str:
        """Lay it out for a terminal."""
        table = [self.header, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = (
            "  ".join(
                cell.ljust(width) if place < _TEXT_COLUMNS else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in table
        )
        blocks = (
            "\n".join(map(replace_control_characters, block))
            for block in ([self.title], rows, self.lines)
        )
        return "\n\n".join(filter(None, blocks))

    def as_html(self) -> str:
        """Lay it out for a notebook."""

        def row(cells: list[str], tag: str) -> str:
            pieces = (
                f'<{tag} style="text-align: {"left" if place < _TEXT_COLUMNS else "right"}">'
                f"{escape(cell)}</{tag}>"
                for place, cell in enumerate(cells)
            )
            return f"<tr>{''.join(pieces)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        table = f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        title = f"<p><strong>{escape(self.title)}</strong></p>"
        return notebook_block(title + (table if body else ""), self.lines)


def notebook_block(html: str, lines: Iterable[str]) -> str:
    """Some HTML followed by lines of plain text, as one block for a notebook."""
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
        *(f"Warning: {warning}" for warning in metrics.get("warnings", ())),
        shift_line([metrics]),
        *_budget_lines(metrics),
        validation_line(metrics),
        *(f"Note: {note}" for note in metrics["notes"]),
    ]
    part = reported_split(metrics)
    if part is None:
        title += ". There is no test or validation data, so nothing was measured."
    else:
        is_held_out = part == "val" and metrics.get("held_out")
        title += f": {'held-out ' if is_held_out else ''}{SPLIT_NAMES[part]} figures, in %"
    rows = _rows(metrics, part) if part else []
    header = ["training samples", "per class:", *SHOWN_GROUPS]
    return Summary(title, header, rows, [line for line in lines if line])


def headline(metrics: Metrics) -> list[str]:
    """The objective before and after, and the number of warnings, as clauses for one line."""
    clauses = []
    if part := reported_split(metrics):
        measure = METRIC_OF.get(metrics.get("objective", ""), "top1")
        before, after = (get_metrics(metrics, s, part)[measure] for s in ("baseline", "result"))
        changes = ", ".join(
            f"{split} {percent(before[split])} → {percent(after[split])}"
            for split in ("few", "overall")
            if before[split] is not None
        )
        caveat = ""
        if part == "val" and metrics.get("val_use") != "none":
            caveat = " (held out)" if metrics.get("held_out") else " (optimistic)"
        clauses.append(f"{SPLIT_NAMES[part]} {METRIC_NAMES[measure]}{caveat}: {changes}")
    if count := len(metrics.get("warnings", ())):
        clauses.append(f"{count} warning{'s' * (count > 1)}")
    return clauses


def brief_lines(metrics: Metrics) -> list[str]:
    """The objective before and after in one sentence, and then the warnings."""
    changes = headline(metrics)[:1] if reported_split(metrics) else []
    return [
        *(f"With {metrics['method']}, {change}." for change in changes),
        *(f"Warning: {warning}" for warning in metrics.get("warnings", ())),
    ]


def percent(value: float | None, sign: str = "") -> str:
    """A percentage to one decimal, or a dash for none."""
    return "–" if value is None else f"{value:{sign}.1f}"


def shown_measures(metrics: Metrics, objective: str | None = None) -> list[str]:
    """The measures to show, the objective first. On balanced data, top-1 stands for two."""
    part = reported_split(metrics) or "test"
    measures = [name for name in METRIC_NAMES if name in metrics["result"][part]]
    if ((metrics.get("support") or {}).get(part) or {}).get("is_balanced"):
        measures.remove("balanced_accuracy")
    first = METRIC_OF.get(objective or metrics.get("objective", ""))
    return sorted(measures, key=lambda name: name != first)


def shift_line(runs: Sequence[Metrics]) -> str | None:
    """Compare a method, as a mean over `runs`, with only raising the rare classes' scores.

    There is nothing to compare with where the method left the other classes more accurate than
    any such shift can.
    """
    part = reported_split(runs[0])
    if part is None or runs[0]["tradeoff"][part] is None:
        return None
    reached = [run["tradeoff"][part]["few_by_plain_shift"] for run in runs]
    if None in reached:
        return None
    ours = np.mean([get_metrics(run, "result", part)["top1"]["few"] or 0.0 for run in runs])
    return (
        f"Rare classes' accuracy is {ours:.1f}% with {runs[0]['method']}. Adding one constant to "
        f"their scores instead gives {np.mean(reached):.1f}%, at the same cost to the others."
    )


def validation_line(metrics: Metrics) -> str | None:
    """Say how far to trust a table of validation figures."""
    if reported_split(metrics) != "val":
        return None
    if metrics.get("held_out"):
        return "There is no test data. Each validation sample was scored by a fit that left it out."
    use = metrics.get("val_use", "tuned")
    if use == "none":
        return None
    return (
        f"There is no test data. The method was {use} on these samples, so expect lower figures "
        "on new ones."
    )


def support_line(metrics: Metrics) -> str:
    """Say how many samples and classes each split's figures rest on."""
    support = (metrics.get("support") or {}).get(reported_split(metrics))
    if not support:
        return ""
    sizes = (
        f"{support['samples'][split]:,} in {support['classes'][split]:,} ({split})"
        for split in GROUPS
    )
    return f"Measured on this many samples in this many classes: {', '.join(sizes)}."


def _budget_lines(metrics: Metrics) -> Iterator[str]:
    data = "held-out validation data" if metrics.get("held_out") else "validation data"
    is_optimistic = metrics.get("val_use") == "fitted" and not metrics.get("held_out")
    for key, split, subject in (
        ("budget", "overall", "overall accuracy"),
        ("base_budget", "base", "the accuracy of the classes that are not rare"),
    ):
        allowed, change = metrics["settings"].get(key), get_change(metrics, "val", "top1", split)
        if allowed is not None and change is not None:
            yield (
                f"On {data}, {subject} changed by {change:+.2f} points, within the "
                f"{key.replace('_', ' ')} of {allowed:.10g}."
                + (" That is optimistic: the method was fitted on these samples." * is_optimistic)
            )


def _rows(metrics: Metrics, part: str) -> list[list[str]]:
    rows = []
    for measure in shown_measures(metrics):
        before, after = (
            [get_metrics(metrics, side, part)[measure][split] for split in SHOWN_GROUPS]
            for side in ("baseline", "result")
        )
        changes = [get_change(metrics, part, measure, split) for split in SHOWN_GROUPS]
        rows += [
            [METRIC_NAMES[measure], "baseline", *map(percent, before)],
            ["", "result", *map(percent, after)],
            ["", "change", *(percent(change, "+") for change in changes)],
        ]
    if support := (metrics.get("support") or {}).get(part):
        for title, unit in (("measured on", "samples"), ("", "classes")):
            rows.append([title, unit, *(f"{support[unit][split]:,}" for split in SHOWN_GROUPS)])
    return rows

"""A correction in one line, and as a table in notebooks."""

from collections.abc import Mapping
from html import escape
from typing import Any

from alphanet_pl.evaluation.objectives import MEASURE_NAMES, MEASURE_OF
from alphanet_pl.report.summary import percent, summary_of
from alphanet_pl.runs.figures import PART_NAMES, figures_of, shown_part

_OF_A_RUN = {"method", "settings", "chosen", "notes", "baseline", "result", "tradeoff"}


def is_measured(metrics: Mapping[str, Any]) -> bool:
    """A `Correction` that a user built may hold anything."""
    return isinstance(metrics, Mapping) and metrics.keys() >= _OF_A_RUN


def one_line(shape: tuple[int, ...], metrics: dict[str, Any]) -> str:
    size = " × ".join(f"{length:,}" for length in shape)
    if not is_measured(metrics):
        return f"<Correction {size}>"
    facts = [f"{size} by {metrics['method']}"]
    if part := shown_part(metrics):
        measure = MEASURE_OF.get(metrics.get("objective", ""), "top1")
        before, after = (figures_of(metrics, s, part)[measure] for s in ("baseline", "result"))
        changes = ", ".join(
            f"{split} {percent(before[split])} → {percent(after[split])}"
            for split in ("few", "overall")
            if before[split] is not None
        )
        facts.append(
            f"{PART_NAMES[part]} {MEASURE_NAMES[measure]}{_mark(metrics, part)}: {changes}"
        )
    if count := len(metrics.get("warnings", ())):
        facts.append(f"{count} warning{'s' * (count > 1)}")
    return f"<Correction {'; '.join(facts)}>"


def _mark(metrics: dict[str, Any], part: str) -> str:
    if part == "test" or metrics.get("val_use") == "none":
        return ""
    return " (held out)" if metrics.get("held_out") else " (optimistic)"


def as_html(metrics: dict[str, Any]) -> str:
    summary = summary_of(metrics)

    def row(cells: list[str], tag: str) -> str:
        sides = ["left", "left", *["right"] * (len(cells) - 2)]
        pieces = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(pieces)}</tr>"

    body = "".join(row(cells, "td") for cells in summary.rows)
    table = f"<table><thead>{row(summary.header, 'th')}</thead><tbody>{body}</tbody></table>"
    lines = "".join(f"<p>{escape(line)}</p>" for line in summary.lines)
    # These classes keep MathJax from reading a name between dollar signs as a formula.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(summary.title)}</strong></p>{table if body else ''}{lines}</div>"
    )

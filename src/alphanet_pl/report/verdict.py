"""What a correction bought and cost, in words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from alphanet_pl.runs.figures import change_of, figures_of, shown_part

Metrics = dict[str, Any]


def shift_line(runs: Sequence[Metrics]) -> str | None:
    """What a plain shift reaches at the same base accuracy, as a mean over `runs`."""
    part = shown_part(runs[0])
    if part is None or runs[0]["tradeoff"][part] is None:
        return None
    reached = [run["tradeoff"][part]["few_by_plain_shift"] for run in runs]
    if None in reached:
        return "No plain shift of the rare biases reaches this base accuracy."
    ours = np.mean([figures_of(run, "result", part)["top1"]["few"] or 0.0 for run in runs])
    return (
        f"At the same base accuracy, a plain shift of the rare biases reaches "
        f"{np.mean(reached):.1f} on few; {runs[0]['method']} has {ours:.1f}."
    )


def budget_lines(metrics: Metrics) -> Iterator[str]:
    kind = "held-out validation" if metrics.get("held_out") else "validation"
    is_flattered = metrics.get("val_use") == "fitted" and not metrics.get("held_out")
    for key, split in (("budget", "overall"), ("base_budget", "base")):
        allowed, change = metrics["settings"].get(key), change_of(metrics, "val", "top1", split)
        if allowed is not None and change is not None:
            yield (
                f"{split.capitalize()} {kind} accuracy changed by {change:+.2f}, within the "
                f"{key.replace('_', ' ')} of {allowed:.10g}."
                + (" That is optimistic: the method was fitted on these samples." * is_flattered)
            )


def validation_line(metrics: Metrics) -> str | None:
    """How far to trust a table of validation figures."""
    if shown_part(metrics) != "val":
        return None
    if metrics.get("held_out"):
        return "There is no test data. Each validation sample was scored by a fit that left it out."
    use = metrics.get("val_use", "tuned")
    if use == "none":
        return None
    return (
        f"There is no test data. The method was {use} on these samples, so new ones will do worse."
    )

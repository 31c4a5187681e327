"""What one setting gained and lost, for the top of the page."""

import numpy as np
import pandas as pd

from alphanet_pl.bundle.splits import SHOWN_SPLITS
from alphanet_pl.evaluation.objectives import MEASURE_NAMES
from alphanet_pl.report.study import Setting
from alphanet_pl.report.summary import shown_measures, support_line
from alphanet_pl.report.table import DASH, Table
from alphanet_pl.runs.figures import PART_NAMES


def _means(setting: Setting, measure: str, split: str) -> tuple[float, float]:
    before, after = (setting.accuracies(measure, split, side) for side in ("baseline", "result"))
    return float(before.mean()), float(after.mean())


def headline(setting: Setting, label: str, measure: str) -> str:
    first = setting.runs[0]
    measure = measure if measure in first.figures() else "top1"
    before, after = _means(setting, measure, "overall")
    verb = "rose" if after > before else "fell" if after < before else "went"
    sides = [
        f"{name} classes {'gained' if new >= old else 'lost'} {abs(new - old):.1f}"
        for name, split in (("rare", "few"), ("medium", "medium"), ("frequent", "many"))
        for old, new in [_means(setting, measure, split)]
        if not np.isnan(old)
    ]
    return (
        f"With {label}, {MEASURE_NAMES[measure]} on {PART_NAMES[first.part or 'test']} data {verb} "
        f"from {before:.1f}% to {after:.1f}%: in points, {', '.join(sides)}."
    )


def headline_table(setting: Setting, label: str) -> Table:
    def cell(measure: str, split: str) -> str:
        before, after = _means(setting, measure, split)
        return DASH if np.isnan(after) else f"{before:.1f} → {after:.1f} ({after - before:+.1f})"

    metrics = setting.runs[0].metrics
    rows = [
        {"measure": MEASURE_NAMES[measure]}
        | {split: cell(measure, split) for split in SHOWN_SPLITS}
        for measure in shown_measures(metrics)
    ]
    seeds = f", as means of {len(setting.runs)} seeds" if len(setting.runs) > 1 else ""
    caption = f"In percent{seeds}. {support_line(metrics)}"
    return Table("headline", f"The baseline → {label}", caption, pd.DataFrame(rows))

"""What a correction bought and cost, in words."""

from collections.abc import Sequence

import numpy as np

from alphanet_pl.runs.folder import Run


def change_line(runs: Sequence[Run], label: str) -> str:
    def moved(split: str) -> str:
        before, after = (
            np.mean([r.metrics[side][r.part]["top1"][split] for r in runs])
            for side in ("baseline", "result")
        )
        return f"{split} from {before:.1f} to {after:.1f}"

    return (
        f"With {label}, accuracy went on {moved('few')}, on {moved('base')} and {moved('overall')}."
    )


def shift_line(runs: Sequence[Run]) -> str | None:
    """What a plain shift reaches at the same base accuracy, as a mean over `runs`."""
    part = runs[0].part
    tradeoffs = [run.metrics["tradeoff"][part] for run in runs] if part else [None]
    if tradeoffs[0] is None:
        return None
    reached = [each["few_by_plain_shift"] for each in tradeoffs if each]
    if None in reached:
        return "No plain shift of the rare biases reaches this base accuracy."
    ours = np.mean([run.metrics["result"][part]["top1"]["few"] for run in runs])
    return (
        f"At the same base accuracy, a plain shift of the rare biases reaches "
        f"{np.mean(reached):.1f} on few; {runs[0].metrics['method']} has {ours:.1f}."
    )

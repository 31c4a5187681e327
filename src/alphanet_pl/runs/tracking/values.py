"""What trackers get of a run, under flat keys."""

from typing import Any

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run


def flat_config(run: Run) -> dict[str, Any]:
    return run.settings | {
        "data": run.metrics["data"]["name"],
        "fingerprint": run.metrics["fingerprint"],
    }


def summary_values(run: Run) -> dict[str, float]:
    """Keys such as test/top1/few, each beside its baseline/… and its change/…."""
    values: dict[str, float] = {}
    for part, tops in run.metrics["result"].items():
        pairs = {
            f"{part}/{top}/{split}": (run.metrics["baseline"][part][top][split], value)
            for top, splits in tops.items()
            for split, value in splits.items()
            if value is not None
        }
        if tradeoff := run.metrics["tradeoff"][part]:
            pairs[f"{part}/rare_score"] = tuple(
                tradeoff["rare_score"][s] for s in ("baseline", "result")
            )
        for key, (before, after) in pairs.items():
            values |= {key: after, f"baseline/{key}": before, f"change/{key}": after - before}
    return values | {f"chosen/{key}": value for key, value in run.metrics["chosen"].items()}


def epoch_values(run: Run) -> dict[int, dict[str, float]]:
    return {
        int(row["epoch"]): {
            f"curves/{key}": float(v) for key, v in row.items() if v and key != "epoch"
        }
        for row in run.table(files.HISTORY)
    }


def coefficient_values(run: Run) -> dict[str, Any]:
    values = run.details.get("coefficients")
    if values is None:
        return {}
    names = run.metrics["terms"] or [f"neighbour {rank + 1}" for rank in range(values.shape[1])]
    return {"coefficients/all": values.ravel()} | {
        f"coefficients/{name}": column for name, column in zip(names, values.T, strict=True)
    }

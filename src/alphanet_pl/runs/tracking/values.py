"""What trackers get of a run, under flat keys."""

from collections.abc import Mapping
from typing import Any

from alphanet_pl.methods.alphanet.metric_names import KEY_OF_COLUMN
from alphanet_pl.runs.folder import Run


def flat_config(identity: Mapping[str, Any]) -> dict[str, Any]:
    """`identity` is what job.json holds, which metrics.json also does."""
    return {
        "method": identity["method"],
        **identity["settings"],
        "data": identity["data"]["name"],
        "fingerprint": identity["fingerprint"],
    }


def summary_values(run: Run) -> dict[str, float]:
    """Keys such as test/top1/few, each beside its baseline/… and its change/….

    Under val/ stand no figures of samples that the head was fitted on: those are val_fitted/.
    """
    metrics = run.metrics
    is_fitted = metrics.get("val_use") == "fitted"
    pairs: dict[str, tuple[float | None, float | None]] = {}
    for part, figures in metrics["result"].items():
        prefix = "val_fitted" if is_fitted and part == "val" else part
        pairs |= _pairs(prefix, metrics["baseline"][part], figures)
        if tradeoff := metrics["tradeoff"][part]:
            scores = tradeoff["rare_score"]
            pairs[f"{prefix}/rare_score"] = scores["baseline"], scores["result"]
    if metrics.get("held_out"):
        pairs |= _pairs("val", metrics["baseline"]["val"], run.validation)
    values = {f"chosen/{key}": value for key, value in metrics["chosen"].items()}
    for key, (before, after) in pairs.items():
        values[key] = after
        if before is not None and after is not None:
            values |= {f"baseline/{key}": before, f"change/{key}": after - before}
    return {key: value for key, value in values.items() if isinstance(value, int | float)}


def _pairs(prefix: str, baseline: Any, result: Any) -> dict[str, tuple[float | None, float]]:
    return {
        f"{prefix}/{measure}/{split}": (baseline.get(measure, {}).get(split), value)
        for measure, by_split in result.items()
        for split, value in (by_split or {}).items()
        if value is not None
    }


def epoch_values(row: Mapping[str, Any]) -> dict[str, float]:
    """A row of the history under curves/, and under the keys that the module logged it by."""
    values = {}
    for column, value in row.items():
        if column != "epoch" and (number := _number(value)) is not None:
            values[f"curves/{column}"] = number
            if column in KEY_OF_COLUMN:
                values[KEY_OF_COLUMN[column]] = number
    return values


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def coefficient_values(run: Run) -> dict[str, Any]:
    values = run.details.get("coefficients")
    if values is None:
        return {}
    names = run.metrics["terms"] or [f"neighbour {rank + 1}" for rank in range(values.shape[1])]
    return {"coefficients/all": values.ravel()} | {
        f"coefficients/{name}": column for name, column in zip(names, values.T, strict=True)
    }

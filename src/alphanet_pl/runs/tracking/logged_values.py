"""What loggers are told of a job, and under which keys."""

from collections.abc import Mapping
from typing import Any

from alphanet_pl.alphanet.hyperparameters import (
    KEY_OF_COLUMN,
    LOGGED,
    LOSS,
    OBJECTIVE,
    logged_key,
)
from alphanet_pl.evaluation.objectives import DEFAULT_OBJECTIVE, METRIC_OF
from alphanet_pl.runs.folder import HISTORY, Run


def flatten_config(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's settings as one flat mapping, from its job.json or metrics.json."""
    return {
        "method": identity["method"],
        **identity["settings"],
        "data": identity["data"]["name"],
        "fingerprint": identity["fingerprint"],
    }


def summary_values(run: Run) -> dict[str, float]:
    """Return a run's results under keys such as test/top1/few, with baseline/… and change/….

    MetricTable on samples that the head was fitted on go under val_fitted/, never under val/.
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


def saved_head_values(run: Run) -> dict[str, float]:
    """Return the saved head's figures under the keys that AlphaNet logs each epoch.

    A summary would otherwise keep the last epoch's, though another epoch or a budget gave the head.
    """
    results = summary_values(run)
    long_keys = {logged_key("val", *each): f"val/{'/'.join(each)}" for each in LOGGED}
    long_keys[OBJECTIVE] = f"val/{_objective_measure(run.settings)}/overall"
    values = {key: results[long] for key, long in long_keys.items() if long in results}
    for row in run.table(HISTORY):
        loss = _number(row.get("loss"))
        if loss is not None and _number(row.get("epoch")) == results.get("chosen/epoch", 0):
            values[LOSS] = loss
    return values


def _objective_measure(settings: Mapping[str, Any]) -> str:
    return METRIC_OF[settings.get("objective") or DEFAULT_OBJECTIVE]


def _pairs(prefix: str, baseline: Any, result: Any) -> dict[str, tuple[float | None, float]]:
    return {
        f"{prefix}/{measure}/{split}": (baseline.get(measure, {}).get(split), value)
        for measure, by_split in result.items()
        for split, value in (by_split or {}).items()
        if value is not None
    }


def epoch_values(row: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, float]:
    """Return a row of the history under curves/…, and under the keys that AlphaNet logs."""
    values = {}
    for column, value in row.items():
        if column != "epoch" and (number := _number(value)) is not None:
            values[f"curves/{column}"] = number
            if column in KEY_OF_COLUMN:
                values[KEY_OF_COLUMN[column]] = number
    objective = logged_key("val", _objective_measure(config), "overall")
    if objective in values:
        values[OBJECTIVE] = values[objective]
    return values


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def coefficient_values(run: Run) -> dict[str, Any]:
    """Return the coefficients to draw as histograms: all of them, and those of each term."""
    values = run.details.get("coefficients")
    if values is None:
        return {}
    names = run.metrics["terms"] or [f"neighbour {rank + 1}" for rank in range(values.shape[1])]
    return {"coefficients/all": values.ravel()} | {
        f"coefficients/{name}": column for name, column in zip(names, values.T, strict=True)
    }

"""The values that loggers receive, and their keys."""

from collections.abc import Mapping
from typing import Any

from alphanet_pl.alphanet.hyperparameters import (
    LOGGED_BY_TASK,
    OBJECTIVE,
    key_of_column,
    logged_key,
)
from alphanet_pl.core.task import MULTILABEL, SINGLE_LABEL, Task
from alphanet_pl.evaluation.objectives import METRIC_OF
from alphanet_pl.runs.folder import HISTORY, Run, is_multilabel


def flatten_config(identity: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's settings as one flat mapping, from its job.json or metrics.json."""
    return {
        "method": identity["method"],
        **identity["settings"],
        "data": identity["data"]["name"],
        "fingerprint": identity["fingerprint"],
        **{key: value for key, value in identity["data"].items() if key == "imbalance"},
    }


def epoch_values(row: Mapping[str, Any], config: Mapping[str, Any]) -> dict[str, float]:
    """Return a row of the history under `curves/…`, and under the keys that the module logs."""
    values = {}
    for column, value in row.items():
        if column != "epoch" and (number := _number(value)) is not None:
            values[f"curves/{column}"] = number
            if key := key_of_column(column):
                values[key] = number
    task = MULTILABEL if "val/f1_micro" in values else SINGLE_LABEL
    objective = logged_key("val", _objective_metric(config, task), "overall")
    if objective in values:
        values.setdefault(OBJECTIVE, values[objective])
    return values


def summary_values(run: Run) -> dict[str, float]:
    """Return a run's results under keys such as `test/top1/few`, `baseline/…` and `change/…`.

    Results on validation samples that the head was fitted on go under `val_fitted/`, never `val/`.
    """
    metrics = run.metrics
    is_fitted = metrics.get("val_use") == "fitted"
    before: dict[str, Any] = {}
    after: dict[str, Any] = {}
    for split, results in metrics["result"].items():
        prefix = "val_fitted" if is_fitted and split == "val" else split
        before |= _flatten(prefix, metrics["baseline"][split])
        after |= _flatten(prefix, results)
        if tradeoff := (metrics["tradeoff"] or {}).get(split):
            before[f"{prefix}/rare_score"] = tradeoff["rare_score"]["baseline"]
            after[f"{prefix}/rare_score"] = tradeoff["rare_score"]["result"]
    if metrics.get("held_out"):
        before |= _flatten("val", metrics["baseline"]["val"])
        after |= _flatten("val", run.validation)
    values = _flatten("chosen", metrics["chosen"])
    # A user's own metric, such as val/ece, keeps its key. It need not be on the scale of ours.
    own = {key_of_column(column) for row in run.table(HISTORY)[:1] for column in row}
    for key, value in after.items():
        if value is not None and key not in own:
            values[key] = value
            if before.get(key) is not None:
                values |= {f"baseline/{key}": before[key], f"change/{key}": value - before[key]}
    return values


def saved_head_values(run: Run) -> dict[str, float]:
    """Return the saved head's metrics under the keys that are logged every epoch.

    W&B's summary would otherwise show the last epoch's, even if another epoch was kept.
    """
    results, values = summary_values(run), {}
    for row in run.table(HISTORY):
        if _number(row.get("epoch")) == results.get("chosen/epoch", 0):
            logged = epoch_values(row, run.settings)
            values = {key: v for key, v in logged.items() if not key.startswith("curves/")}
    task = MULTILABEL if is_multilabel(run.metrics) else SINGLE_LABEL
    pairs = LOGGED_BY_TASK[task.name]
    result_keys = {logged_key("val", *each): f"val/{'/'.join(each)}" for each in pairs}
    result_keys[OBJECTIVE] = f"val/{_objective_metric(run.settings, task)}/overall"
    return values | {key: results[long] for key, long in result_keys.items() if long in results}


def coefficient_values(run: Run) -> dict[str, Any]:
    """Return the coefficients to draw as histograms: all of them, and those of each term."""
    values = run.details.get("coefficients")
    if values is None:
        return {}
    names = run.metrics["terms"] or [f"neighbour {rank + 1}" for rank in range(values.shape[1])]
    return {"coefficients/all": values.ravel()} | {
        f"coefficients/{name}": column for name, column in zip(names, values.T, strict=True)
    }


def _flatten(key: str, value: Any) -> dict[str, float]:
    """Collect the numbers in nested mappings, under keys that are joined with slashes."""
    if isinstance(value, Mapping):
        return {k: v for name in value for k, v in _flatten(f"{key}/{name}", value[name]).items()}
    return {key: value} if isinstance(value, int | float) else {}


def _objective_metric(settings: Mapping[str, Any], task: Task) -> str:
    return METRIC_OF[settings.get("objective") or task.objectives[0]]


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None

"""One of Lightning's loggers, with what a job does to it before, during and after training."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alphanet_pl.methods.alphanet.hyperparameters import KEY_OF_COLUMN, OBJECTIVE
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


if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

_IN_EPOCH_ROWS = {*KEY_OF_COLUMN.values(), OBJECTIVE, "epoch"}


class Tracker(ABC):
    """Making one starts its tracked run. It has the epochs up to `epochs_held`."""

    # Whether a Trainer writes to it.
    is_live = False

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.folder, self.config, self.epochs_held = folder, config, 0
        self.logger = self.start()
        # Kept apart, as the Trainer is given a guarded one in its place.
        self.log_metrics = self.logger.log_metrics

    @abstractmethod
    def start(self) -> "Logger": ...

    def from_trainer(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """The module's own figures come as one row an epoch, which a resumed job can replay."""
        if rest := {key: value for key, value in metrics.items() if key not in _IN_EPOCH_ROWS}:
            self.log_metrics(rest, step)

    def add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        self.log_metrics(epoch_values(row), epoch)

    def add_results(self, run: Run) -> None:
        self.log_metrics(summary_values(run), self.epochs_held)

    def close(self, *, failed: bool) -> None:
        self.logger.finalize("failed" if failed else "success")

"""The results that the AlphaNet paper published, to show beside ours."""

import csv
from functools import cache
from importlib import resources
from typing import Any

from alphanet_pl.core.class_groups import SHOWN_GROUPS

_COLUMNS = [f"{group}{suffix}" for group in SHOWN_GROUPS for suffix in ("", "_sd")]


@cache
def _read_rows() -> dict[str, list[dict[str, str]]]:
    """Read the published rows, by experiment."""
    rows: dict[str, list[dict[str, str]]] = {}
    with resources.files(__package__).joinpath("published.csv").open() as file:
        for row in csv.DictReader(file):
            rows.setdefault(row["experiment"], []).append(row)
    return rows


def is_experiment(name: str) -> bool:
    """Return whether the paper has results for the data set and model of this name."""
    return name in _read_rows()


def look_up_published(
    experiment: str, metric: str, settings: dict[str, Any], sweep: str
) -> dict[str, float]:
    """Return the paper's results for these settings, or an empty dictionary if it has none.

    The paper ran a few settings in both its ρ sweep and its k sweep; `sweep` says which to prefer.
    """

    def matches(row: dict[str, str]) -> bool:
        if (row["measure"], row["method"]) != (metric, settings["method"]):
            return False
        return settings["method"] != "alphanet" or (
            (row["metric"], float(row["rho"]), float(row["k"]))
            == (settings["metric"], settings["rho"], settings["k"])
        )

    rows = list(filter(matches, _read_rows().get(experiment, ())))
    if not rows or settings.get("budget") is not None:
        return {}
    row = min(rows, key=lambda row: row["sweep"] != sweep)
    return {f"published_{column}": float(row[column] or "nan") for column in _COLUMNS}

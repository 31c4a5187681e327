"""The accuracies that Chang, Koushik et al. published for their eight experiments."""

from functools import cache
from importlib import resources
from typing import Any

import pandas as pd


@cache
def _figures() -> pd.DataFrame:
    with resources.files(__package__).joinpath("published.csv").open() as file:
        return pd.read_csv(file)


def published(
    experiment: str, measure: str, settings: dict[str, Any], sweep: str
) -> dict[str, float]:
    """The paper's row for these settings, if it has one.

    The paper ran a few settings in both its ρ sweep and its k sweep; `sweep` says which to prefer.
    """
    wanted = {"experiment": experiment, "measure": measure, "method": settings["method"]}
    if settings["method"] == "alphanet":
        wanted |= {key: settings[key] for key in ("metric", "rho", "k")}
    rows = _figures()
    for column, value in wanted.items():
        rows = rows[rows[column] == value]
    if rows.empty or settings.get("budget") is not None:
        return {}
    row = rows.sort_values("sweep", key=lambda sweeps: sweeps != sweep).iloc[0]
    return {f"published_{column}": float(row[column]) for column in rows.columns[7:]}


def is_experiment(name: str) -> bool:
    return name in set(_figures()["experiment"])

"""The keys that AlphaNet logs, and their columns in history.csv."""

from collections.abc import Iterator

from alphanet_pl.bundle.splits import SPLITS
from alphanet_pl.evaluation.accuracy import CLASS_MEANS

LOSS = "train/loss"
OBJECTIVE = "val/objective"


def logged_key(part: str, measure: str, split: str) -> str:
    """Such as val/few for top-1, val/f1_macro over all classes, and val/f1_macro_few."""
    if measure == "top1":
        return f"{part}/{split}"
    return f"{part}/{measure}" if split == "overall" else f"{part}/{measure}_{split}"


def _validation_keys() -> Iterator[str]:
    for measure in ("top1", *CLASS_MEANS):
        yield from (logged_key("val", measure, split) for split in SPLITS)


VALIDATION_COLUMNS = {key.replace("/", "_"): key for key in _validation_keys()}
KEY_OF_COLUMN = {"loss": LOSS, **VALIDATION_COLUMNS}

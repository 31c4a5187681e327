"""The keys that AlphaNet logs, and their columns in history.csv."""

from alphanet_pl.bundle.splits import SPLITS
from alphanet_pl.evaluation.accuracy import CLASS_MEANS

LOSS = "train/loss"
OBJECTIVE = "val/objective"
# Not every measure on every split: `self.log` costs as much as a good part of a step.
LOGGED = (
    *(("top1", split) for split in SPLITS),
    *((measure, split) for measure in CLASS_MEANS for split in ("overall", "few")),
)


def logged_key(part: str, measure: str, split: str) -> str:
    """Such as val/few for top-1, val/f1_macro over all classes, and val/f1_macro_few."""
    if measure == "top1":
        return f"{part}/{split}"
    return f"{part}/{measure}" if split == "overall" else f"{part}/{measure}_{split}"


_VALIDATION_KEYS = [logged_key("val", measure, split) for measure, split in LOGGED]
VALIDATION_COLUMNS = {key.replace("/", "_"): key for key in _VALIDATION_KEYS}
KEY_OF_COLUMN = {"loss": LOSS, **VALIDATION_COLUMNS}

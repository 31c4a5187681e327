"""The settings that say where the data is and how to use it."""

from pydantic import Field

from alphanet_pl.core.thresholds import Thresholds

FIT_A_HEAD = "fit"


class DataSettings(Thresholds):
    """The settings under `data`, which docs/configuration.md describes."""

    name: str | None = None
    features: str = ""
    classifier: str | None = None
    splits: str | None = None
    names: str | None = None
    classes: str | None = None
    train: str | None = None
    val: str | None = None
    test: str | None = None
    features_key: str | tuple[str, ...] | None = None
    labels_key: str | None = None
    part_key: str | None = None
    groups_key: str | None = None
    description_features: str | None = None
    head_key: str | None = None
    use_val: bool = True
    use_test: bool = True
    val_from_test: float = Field(0, ge=0, lt=1)
    download: str | None = None
    imbalance: float | None = Field(None, ge=1)

    @property
    def parts(self) -> list[str]:
        """The splits to read, where they exist."""
        return ["train", *["val"] * self.use_val, *["test"] * self.use_test]

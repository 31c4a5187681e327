"""AlphaNet and its data, for one's own Trainer."""

import os
from collections.abc import Iterable
from typing import Any

from alphanet_pl.alphanet.datamodule import ScoredFeatures
from alphanet_pl.alphanet.hyperparameters import AlphaNetSettings
from alphanet_pl.alphanet.module import AlphaNet
from alphanet_pl.api.calling import Labelled, as_library, read_objects
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE, Thresholds
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.choices import Choices
from alphanet_pl.runs.outcome import problem_of
from alphanet_pl.system.errors import of_kind
from alphanet_pl.system.warning import warn_caller

__all__ = ["AlphaNet", "CachedFeatures"]


class CachedFeatures(ScoredFeatures):
    """A head and its features, as a LightningDataModule for `AlphaNet`.

    `head`, `train`, `val`, `test`, `classes`, `few`, `few_below`, `many_above` and
    `description_features` are those of `correct`.

    Args:
        rho: an epoch has every rare sample, and this many times as many base samples.
        batch_size: of training batches.
        score_scale: what turns the head's scores into logits.
        seed: for the draws, random neighbours and the default network. By default it is that of
            `seed_everything`, or else 0.
        score_memory_gb: for frozen scores on the device. What does not fit is streamed.

    Attributes:
        classes: the label of each row of the head.
        notes: what there is to tell about the data.

    Example:
        >>> import numpy as np
        >>> from alphanet_pl import CachedFeatures
        >>> labels = np.repeat(["cat", "dog", "lynx"], [40, 30, 3])
        >>> features = (labels[:, None] == np.unique(labels)).astype(float)
        >>> head = (np.eye(3), np.zeros(3))
        >>> data = CachedFeatures(head, (features, labels), classes=np.unique(labels), rho=1.0)
        >>> data.classes  # Then: Trainer().fit(AlphaNet(k=2), data)
        ['cat', 'dog', 'lynx']
    """

    def __init__(
        self,
        head: Any,
        train: Labelled,
        val: Labelled | None = None,
        test: Labelled | None = None,
        *,
        rho: float = 0.5,
        batch_size: int = 64,
        score_scale: float = 1.0,
        seed: int | None = None,
        classes: Iterable[int | str] | None = None,
        few: Iterable[int | str] | None = None,
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
        score_memory_gb: float = 2.0,
        description_features: Any = None,
    ) -> None:
        stated = {"rho": rho, "batch_size": batch_size, "score_scale": score_scale}
        given_seed = os.environ.get("PL_GLOBAL_SEED", "0") if seed is None else seed
        with as_library():
            settings, choices = AlphaNetSettings.parse(stated), Choices.parse({"seed": given_seed})
            thresholds = Thresholds.parse({"few_below": few_below, "many_above": many_above})
            resources = Resources(score_bytes=max(0, int(score_memory_gb * 2**30)))
            bundle, _ = read_objects(
                head,
                (train, val, test),
                classes,
                few,
                thresholds,
                resources,
                project=False,
                description_features=description_features,
            )
            super().__init__(problem_of(bundle, choices.seed, resources), settings, bundle.test)
        warn_caller(*of_kind(bundle.notes, "warning"))
        self.classes, self.notes = list(bundle.classes.labels), list(bundle.notes)

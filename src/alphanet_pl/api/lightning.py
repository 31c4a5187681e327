"""AlphaNet and its data, for your own Trainer."""

import os
from collections.abc import Callable, Iterable
from typing import Any

from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.alphanet.datamodule import FeatureDataModule
from alphanet_pl.alphanet.hyperparameters import Hyperparameters
from alphanet_pl.alphanet.module import AlphaNet
from alphanet_pl.api.calling import Labelled, as_library, read_objects
from alphanet_pl.core.thresholds import FEW_BELOW, MANY_ABOVE
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.choices import Choices
from alphanet_pl.system.errors import InputError, of_kind
from alphanet_pl.system.warning import warn_caller

__all__ = ["AlphaNet", "CachedFeatures"]


class CachedFeatures(FeatureDataModule):
    """A head and its features, as a LightningDataModule for `AlphaNet`.

    `head`, `train`, `val`, `test`, `classes`, `few`, `few_below`, `many_above`, `task` and
    `description_features` are those of `correct`.

    Args:
        rho: an epoch has every rare sample, and this many times as many base samples.
        sampler: a function `(labels, is_rare, generator)` that returns one epoch's row indices,
            in place of the paper's rule and its `rho`. `labels` and `is_rare` are tensors with
            an entry for each training row, and `generator` is a `numpy.random.Generator`.
        batch_size: the size of a training batch.
        score_scale: the factor that turns the head's scores into logits.
        seed: for the draws, random neighbours and the default network. By default it is that of
            `seed_everything`, or else 0.
        score_memory_gb: the memory for cached scores on the device. The rest are streamed.

    Attributes:
        classes: the label of each row of the head.
        notes: notes and warnings about the data.

    Example:
        >>> import numpy as np
        >>> from alphanet_pl import CachedFeatures
        >>> labels = np.repeat(["cat", "dog", "lynx"], [40, 30, 3])
        >>> features = (labels[:, None] == np.unique(labels)).astype(float)
        >>> head = (np.eye(3), np.zeros(3))
        >>> data = CachedFeatures(head, (features, labels), classes=np.unique(labels), rho=1.0)
        >>> data.classes  # Then: Trainer().fit(AlphaNet(data, k=2), datamodule=data)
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
        sampler: Callable[..., Any] | None = None,
        batch_size: int = 64,
        score_scale: float = 1.0,
        seed: int | None = None,
        classes: Iterable[int | str] | None = None,
        few: Iterable[int | str] | None = None,
        few_below: int = FEW_BELOW,
        many_above: int = MANY_ABOVE,
        task: str | None = None,
        score_memory_gb: float = 2.0,
        description_features: Any = None,
    ) -> None:
        if not (sampler is None or callable(sampler)):
            raise InputError(
                f"sampler is a {type(sampler).__name__}. Give a function of (labels, is_rare, "
                "generator) that returns one epoch's row indices."
            )
        stated = {"rho": rho, "batch_size": batch_size, "score_scale": score_scale}
        given_seed = os.environ.get("PL_GLOBAL_SEED", "0") if seed is None else seed
        with as_library():
            settings, choices = Hyperparameters.parse(stated), Choices.parse({"seed": given_seed})
            data = DataSettings.parse(
                {"features": "", "few_below": few_below, "many_above": many_above, "task": task}
            )
            resources = Resources(score_bytes=max(0, int(score_memory_gb * 2**30)))
            bundle, _ = read_objects(
                head,
                (train, val, test),
                classes,
                few,
                data,
                resources,
                project=False,
                description_features=description_features,
            )
            super().__init__(
                bundle.head,
                bundle.splits,
                bundle.train,
                bundle.val,
                bundle.test,
                settings=settings,
                sampler=sampler,
                seed=choices.seed,
                cache=resources.cache,
                score_bytes=resources.score_bytes,
            )
        warn_caller(*of_kind(bundle.notes, "warning"))
        self.classes, self.notes = list(bundle.classes.labels), list(bundle.notes)

"""Cached features, served to Lightning as frozen scores and drawn afresh every epoch."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from lightning import LightningDataModule

from alphanet_pl.methods.alphanet.frozen_scores import (
    TrainingBatch,
    TrainingScores,
    ValidationScores,
)
from alphanet_pl.methods.alphanet.sampler import RhoSampler

BATCHES_PER_STEP = 16


class EpochBatches:
    """Asks for the epoch only at the first batch: on resuming, Lightning iterates too early."""

    def __init__(
        self, scores: TrainingScores, sampler: RhoSampler, size: int, epoch: Callable[[], int]
    ) -> None:
        self._scores, self._sampler, self._size, self._epoch = scores, sampler, size, epoch

    def __len__(self) -> int:
        return math.ceil(len(self._sampler) / (self._size * BATCHES_PER_STEP))

    def __iter__(self) -> Iterator[list[TrainingBatch]]:
        batches = self._scores.batches(self._sampler.epoch(self._epoch()), self._size)
        while several := list(islice(batches, BATCHES_PER_STEP)):
            yield several


class CachedFeatures(LightningDataModule):
    def __init__(
        self,
        train: TrainingScores,
        val: ValidationScores | None,
        sampler: RhoSampler,
        batch_size: int,
    ) -> None:
        super().__init__()
        self._train, self._val, self._sampler, self._batch_size = train, val, sampler, batch_size

    def train_dataloader(self) -> EpochBatches:
        trainer = self.trainer
        assert trainer is not None
        return EpochBatches(
            self._train, self._sampler, self._batch_size, lambda: trainer.current_epoch
        )

    def val_dataloader(self) -> Any:
        return [] if self._val is None else self._val

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Batches are made on the device."""
        return batch

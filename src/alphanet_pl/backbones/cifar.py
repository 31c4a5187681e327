"""CIFAR-100-LT, and the recipe behind the demo: a ResNet-32, then a class-balanced head (cRT)."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from jaxtyping import Float, Int, UInt8
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn import functional

from alphanet_pl.backbones.image_sets import ImageSet, ImageSource, find_parts
from alphanet_pl.backbones.preprocessing import STATISTICS
from alphanet_pl.backbones.resnets import ResNet32
from alphanet_pl.bundle.classes import Classes, plain_labels
from alphanet_pl.formats.containers import open_container
from alphanet_pl.formats.text import read_column
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import InputError, listed
from alphanet_pl.system.trainer import BetweenEpochs, quiet_trainer
from alphanet_pl.system.writing import write_bytes

CLASSES = 100
_IMBALANCE = 100


def read_cifar(folder: Path) -> ImageSource:
    """Arrays are taken as they are. The official training set is cut to RIDE's long tail."""
    files = find_parts(folder, folder.glob("[!.]*.npz"))
    if "train" in files:
        parts = {part: _read(path, "images", "labels") for part, path in files.items()}
        names_file = folder / "label_names.txt"
        names = read_column(names_file) if names_file.exists() else None
        return ImageSource(parts, names=names)
    official = next(
        (f for f in (folder, folder / "cifar-100-python") if (f / "meta").is_file()), None
    )
    if official is None:
        raise InputError(
            f"{folder} holds neither train.npz nor cifar-100-python/. Unpack the Python version "
            "of CIFAR-100 there, from https://www.cs.toronto.edu/~kriz/cifar.html."
        )
    train, test = (_read(official / part, "data", "fine_labels") for part in ("train", "test"))
    assert isinstance(train.images, np.ndarray)
    kept = long_tail(train.labels)
    parts = {"train": ImageSet(train.images[kept], train.labels[kept], train.source), "test": test}
    return ImageSource(parts, names=_arrays(official / "meta", "fine_label_names")[0].tolist())


def long_tail(labels: Array) -> Array:
    """The rows that RIDE keeps, which depend on NumPy's legacy generator with seed 0."""
    generator = np.random.RandomState(0)
    kept = []
    for label in range(CLASSES):
        rows = np.flatnonzero(labels == label)
        generator.shuffle(rows)
        kept.append(
            rows[: int(len(labels) / CLASSES * (1 / _IMBALANCE) ** (label / (CLASSES - 1)))]
        )
    return np.concatenate(kept)


def _arrays(path: Path, *keys: str) -> list[Array]:
    container = open_container(path)
    for key in keys:
        container.require(key)
        if key not in container.arrays:
            container.refuse_code()
            raise InputError(f"{path} has no array {key}, only {listed(container.arrays)}. Add it.")
    return [container.arrays[key] for key in keys]


def _read(path: Path, images_key: str, labels_key: str) -> ImageSet:
    images, labels = _arrays(path, images_key, labels_key)
    labels = plain_labels(labels, str(path))
    if images.shape[1:] == (3 * 32 * 32,):
        images = images.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    if images.shape != (len(labels), 32, 32, 3) or images.dtype != np.uint8:
        raise InputError(
            f"{path}: the images have shape {images.shape} and type {images.dtype}. "
            f"Give {len(labels)} × 32 × 32 × 3 bytes, one image a label."
        )
    return ImageSet(images, labels, str(path))


MEAN, DEVIATION = STATISTICS["cifar"]
BATCH_SIZE = 128
CROP_PADDING = 4
WARM_UP_SHARE = 0.05


class AugmentedBatches:
    """An epoch of shifted and mirrored images, drawn from (seed, epoch) so that it can resume."""

    def __init__(
        self,
        images: UInt8[Tensor, "n 32 32 3"],
        labels: Int[Tensor, " n"],
        trainer: Trainer,
        *,
        balanced: bool,
        seed: int,
    ) -> None:
        self.padded = functional.pad(images, (0, 0, *[CROP_PADDING] * 4))
        self.labels = labels
        self.trainer = trainer
        self.balanced = balanced
        self.seed = seed

    def __len__(self) -> int:
        return math.ceil(len(self.labels) / BATCH_SIZE)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed * 100_003 + self.trainer.current_epoch)
        count = len(self.labels)
        if self.balanced:
            weights = 1 / self.labels.bincount()[self.labels]
            order = torch.multinomial(weights, count, replacement=True, generator=generator)
        else:
            order = torch.randperm(count, generator=generator)
        for rows in order.split(BATCH_SIZE):
            yield self._augment(rows, generator), self.labels[rows]

    def _augment(self, rows: Tensor, generator: torch.Generator) -> Tensor:
        offsets = torch.randint(2 * CROP_PADDING + 1, (2, len(rows), 1), generator=generator)
        ys, xs = offsets + torch.arange(32)
        mirrored = torch.rand(len(rows), 1, generator=generator) < 0.5
        xs = torch.where(mirrored, xs.flip(1), xs)
        crops = self.padded[rows[:, None, None], ys[:, :, None], xs[:, None, :]]
        return ((crops / 255 - torch.tensor(MEAN)) / torch.tensor(DEVIATION)).permute(0, 3, 1, 2)


class CifarClassifier(LightningModule):
    """SGD with warm-up and a cosine schedule, on the whole network or on a fresh head alone."""

    def __init__(self, backbone: ResNet32, classes: int, *, head_only: bool) -> None:
        super().__init__()
        self.backbone = backbone.requires_grad_(not head_only).train(not head_only)
        self.linear = nn.Linear(backbone.width, classes)

    def forward(self, images: Float[Tensor, "batch 3 32 32"]) -> Float[Tensor, "batch classes"]:
        scores: Tensor = self.linear(self.backbone(images))
        return scores

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        images, labels = batch
        return functional.cross_entropy(self(images), labels)

    def configure_optimizers(self) -> Any:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.SGD(trained, lr=0.1, momentum=0.9, nesterov=True, weight_decay=2e-3)
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            warm_up = min(1.0, (step + 1) / (WARM_UP_SHARE * steps))
            return warm_up * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def weights(self) -> dict[str, Tensor]:
        """The network under the usual ResNet-32 names, which `extract` reads."""
        return {
            name.removeprefix("backbone."): value.detach().cpu().contiguous()
            for name, value in self.state_dict().items()
        }


def train_networks(
    train: ImageSet,
    folder: Path,
    *,
    epochs: tuple[int, int],
    seed: int,
    device: torch.device,
    precision: str,
    on_progress: Callable[[int, int], None],
) -> tuple[Path, Path]:
    """Train the plain network and then its cRT head, going on from what `folder` holds."""
    classes = Classes.of(range(len(np.unique(train.labels))), train.source)
    images = torch.from_numpy(np.array(train.images))
    labels = classes.encode(train.labels, train.source, "labels from 0 upwards")
    recipe = digest_of(images, labels, epochs, seed, precision)[:8]
    plain, balanced = (folder / f"{name}-{recipe}.safetensors" for name in ("plain", "crt"))
    torch.manual_seed(seed)
    backbone = ResNet32()
    for path, stage_epochs, before in ((plain, epochs[0], 0), (balanced, epochs[1], epochs[0])):
        if not path.exists():
            torch.manual_seed(seed)
            module = CifarClassifier(backbone, len(classes), head_only=path == balanced)
            module.to(memory_format=torch.channels_last)
            checkpoint = path.with_suffix(".ckpt")
            between = BetweenEpochs(
                checkpoint,
                0,
                lambda done, _, before=before: on_progress(before + done, sum(epochs)),  # type: ignore[misc]
            )
            with quiet_trainer(
                device, between, max_epochs=stage_epochs, precision=precision
            ) as trainer:
                batches = AugmentedBatches(
                    images, labels, trainer, balanced=path == balanced, seed=seed
                )
                trainer.fit(module, batches, ckpt_path=checkpoint if checkpoint.exists() else None)
            write_bytes(path, safetensors.torch.save(module.weights()))
            checkpoint.unlink(missing_ok=True)
        backbone.load_state_dict(safetensors.torch.load_file(path), strict=False)
    return plain, balanced

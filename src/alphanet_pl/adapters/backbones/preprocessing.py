"""From an image file to a network's input."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from PIL import Image, ImageOps
from torch import Tensor

from alphanet_pl.system.errors import InputError, import_extra, listed

Colour = tuple[float, float, float]
STATISTICS: dict[str, tuple[Colour, Colour]] = {
    "imagenet": ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "inaturalist": ((0.466, 0.471, 0.380), (0.195, 0.194, 0.192)),
    "cifar": ((125.3 / 255, 123.0 / 255, 113.9 / 255), (63.0 / 255, 62.1 / 255, 66.7 / 255)),
    "ride_cifar": ((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)),
}
# Pillow hands some other formats, such as EPS, to an interpreter.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")


@dataclass(frozen=True)
class Preprocessing:
    """The usual evaluation transform: resize the shorter side, crop the centre, normalise."""

    resize: int
    crop: int
    mean: Colour
    deviation: Colour
    interpolation: str = "bilinear"

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of the network's input."""
        return self.crop, self.crop

    def __str__(self) -> str:
        return f"resized to {self.resize} and cropped to {self.crop}"

    def __call__(self, image: Image.Image) -> Float[Tensor, "3 crop crop"]:
        shorter = min(image.size)
        width, height = (int(self.resize * side / shorter) for side in image.size)
        image = image.resize((width, height), Image.Resampling[self.interpolation.upper()])
        left, top = (round((side - self.crop) / 2) for side in image.size)
        pixels = torch.from_numpy(
            np.array(image.crop((left, top, left + self.crop, top + self.crop)))
        )
        normalised = (pixels / 255 - torch.tensor(self.mean)) / torch.tensor(self.deviation)
        return normalised.permute(2, 0, 1)


@dataclass(frozen=True)
class TimmPreprocessing(Preprocessing):
    """timm's own transform, which may also squash or pad. `crop` is the input's width."""

    mode: str = "center"
    height_over_width: float = 1.0
    # The model's own ratio of crop to resize, which rounding would lose for an oblong input.
    crop_share: float | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The height and width of the network's input."""
        return round(self.crop * self.height_over_width), self.crop

    @cached_property
    def _transform(self) -> Callable[[Image.Image], Tensor]:
        is_own = self.crop_share and int(self.crop / self.crop_share) == self.resize
        return import_extra("timm.data", "vision").create_transform(
            (3, *self.shape),
            interpolation=self.interpolation,
            mean=self.mean,
            std=self.deviation,
            crop_pct=self.crop_share if is_own else self.crop / (self.resize + 0.5),
            crop_mode=self.mode,
        )

    def __call__(self, image: Image.Image) -> Tensor:
        return self._transform(image)

    def __str__(self) -> str:
        height, width = self.shape
        oblong = f" (the width; the height is {height})" if height != width else ""
        return f"{super().__str__()}{oblong} by timm's transform, with crop_mode={self.mode}"


def parse_statistics(text: str) -> tuple[Colour, Colour]:
    """Read the colour means and standard deviations: a name, or six numbers with commas."""
    if text in STATISTICS:
        return STATISTICS[text]
    with suppress(ValueError):
        red, green, blue, *deviation = map(float, text.split(","))
        if len(deviation) == 3 and min(deviation) > 0:
            return (red, green, blue), (deviation[0], deviation[1], deviation[2])
    raise InputError(
        f"--statistics {text} cannot be read. Give one of {listed(STATISTICS)}, or three means "
        "and three positive standard deviations with commas between them."
    )


def open_image(path: Path) -> Image.Image:
    """Read an image, upright and in RGB. Transparency is dropped, as torchvision drops it."""
    try:
        with Image.open(path, formats=_FORMATS) as file:
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I;16"):
                image = Image.fromarray((np.array(image) >> 8).astype(np.uint8))
            image.info.pop("transparency", None)
            return image.convert("RGB")
    # Decoders raise many kinds of error on a damaged file.
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as an image ({error}). Replace or remove it, and run the "
            "command again."
        ) from error

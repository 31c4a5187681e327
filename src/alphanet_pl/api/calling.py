"""What every public function does with its arguments and its caller's state."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from alphanet_pl.bundle.bundle import Bundle
from alphanet_pl.bundle.thresholds import Thresholds
from alphanet_pl.files.in_memory import bundle_from_objects
from alphanet_pl.methods.logistic import fit_first_head
from alphanet_pl.methods.resources import Resources
from alphanet_pl.system.errors import InputError

Values = ArrayLike | Tensor
Labelled = tuple[Values, Values]


@contextmanager
def as_library() -> Iterator[None]:
    """Work whatever the caller's PyTorch modes, and name settings as Python arguments."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            yield
    except InputError as error:
        raise InputError(re.sub(r"\b(data|method)\.(?=[a-z])", "", str(error))) from None
    finally:
        torch.set_default_dtype(dtype)


def bundle_of(
    head: Any,
    pairs: tuple[Labelled | None, ...],
    classes: Iterable[int | str] | None,
    few: Iterable[int | str] | None,
    thresholds: Thresholds,
    resources: Resources,
) -> Bundle:
    parts = dict(zip(("train", "val", "test"), pairs, strict=True))
    return bundle_from_objects(
        head,
        parts,
        classes,
        few,
        thresholds,
        lambda train, count: fit_first_head(train, count, resources),
    )

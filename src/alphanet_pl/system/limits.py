"""The largest inputs that are read. iNaturalist has 437,513 × 2,048 features in 8,142 classes."""

import math
from collections.abc import Sequence

from alphanet_pl.system.errors import InputError

MAX_SAMPLES = 20_000_000
MAX_WIDTH = 65_536
MAX_CLASSES = 100_000
MAX_ARRAY_BYTES = 256 * 2**30
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_TEXT_BYTES = 2**30


def check_limit(source: object, what: str, value: int, limit: int) -> None:
    """Refuse a `source` that has more of `what` than the limit."""
    if value > limit:
        raise InputError(
            f"{source} has {value:,} {what}, above the limit of {limit:,}. "
            "If that is not what it should hold, the file is damaged; otherwise use a subset of it."
        )


def check_claim(source: object, shape: Sequence[int], item_size: int, held: int) -> int:
    """Check an array's header against the limits and the file, and return its size in bytes."""
    if any(not isinstance(length, int) or length < 0 for length in shape):
        raise ValueError(f"impossible shape {shape}")
    claimed = math.prod(shape) * item_size
    check_limit(source, f"bytes in an array of shape {tuple(shape)}", claimed, MAX_ARRAY_BYTES)
    if claimed > held:
        raise InputError(
            f"{source} is truncated: an array of shape {tuple(shape)} needs {claimed:,} bytes, "
            f"and {held:,} are there. Copy or download the file again."
        )
    return claimed

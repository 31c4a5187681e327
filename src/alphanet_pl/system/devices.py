"""Which device, and how many threads, to compute with."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from alphanet_pl.system.errors import InputError

_SMALL = 2_000_000_000


@contextmanager
def threads_for(samples: int, width: int, classes: int) -> Iterator[None]:
    """One thread for a small input: it is as fast, and every launcher then gives the same bits."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if samples * width * classes < _SMALL else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def choose_device(name: str = "auto", index: int = 0) -> torch.device:
    """`name` is auto, cpu, gpu, mps, cuda or cuda:N. `index` counts round the visible GPUs."""
    kind, _, number = name.partition(":")
    gpus = torch.cuda.device_count() if kind != "cpu" and torch.cuda.is_available() else 0
    if kind in ("auto", "gpu", "cuda") and gpus and not number:
        return torch.device("cuda", index % gpus)
    if kind == "cuda" and number.isdigit() and int(number) < gpus:
        return torch.device("cuda", int(number))
    # Apple GPUs lack some operators in some versions, so they are used on request only.
    if name in ("gpu", "mps") and torch.backends.mps.is_available():
        return torch.device("mps", 0)
    if name in ("auto", "cpu"):
        return torch.device("cpu")
    raise InputError(
        f"The device {name} is not available: PyTorch {torch.__version__} sees {gpus} CUDA GPUs. "
        "Use auto or cpu, or install a PyTorch build for your GPU."
    )

"""Choosing the device and the number of threads."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

from alphanet_pl.system.errors import InputError

# Below this many samples × features × classes, more threads are no faster.
_SMALL = 2_000_000_000
_THREAD_COUNT_LOCK = threading.Lock()


@contextmanager
def threads_for(samples: int, width: int, classes: int) -> Iterator[None]:
    """Use one thread for a small input, so that every launcher gives the same bits."""
    with _THREAD_COUNT_LOCK:
        threads = torch.get_num_threads()
    if threads == 1 or samples * width * classes >= _SMALL:
        yield
        return
    _set_own_thread_count(1)
    try:
        yield
    finally:
        _set_own_thread_count(threads)


def _set_own_thread_count(count: int) -> None:
    """Set this thread's count alone, though `set_num_threads` also sets the default for all."""
    with _THREAD_COUNT_LOCK, ThreadPoolExecutor(1) as new_thread:
        default = new_thread.submit(torch.get_num_threads).result()
        torch.set_num_threads(count)
        new_thread.submit(torch.set_num_threads, default).result()


def choose_device(name: str = "auto", index: int | None = None) -> torch.device:
    """Turn auto, cpu, gpu, mps, cuda or cuda:N into a device that is available.

    If the name gives no GPU's number, it is `index` modulo the number of GPUs. Without `index` it
    is the caller's current GPU.
    """
    kind, _, number = name.partition(":")
    gpus = torch.cuda.device_count() if kind != "cpu" and torch.cuda.is_available() else 0
    if kind in ("auto", "gpu", "cuda") and gpus and not number:
        return torch.device("cuda", torch.cuda.current_device() if index is None else index % gpus)
    if kind == "cuda" and number.isdigit() and int(number) < gpus:
        return torch.device("cuda", int(number))
    # Apple GPUs lack some operators in some versions, so they are used on request only.
    if name in ("gpu", "mps", "mps:0") and torch.backends.mps.is_available():
        return torch.device("mps", 0)
    if name in ("auto", "cpu"):
        return torch.device("cpu")
    raise InputError(
        f"The device {name} is not available: PyTorch {torch.__version__} sees {gpus} CUDA GPUs. "
        "Use auto or cpu, or install a PyTorch build for your GPU."
    )

"""Changing global state temporarily, without disturbing the caller or its other threads.

This covers the random generators, PyTorch's and NumPy's modes, warning filters and loggers.
"""

import logging
import random
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import numpy as np
import torch

_CPU = torch.device("cpu")
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps")
_GENERATORS_LOCK = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device = _CPU) -> Iterator[None]:
    """Seed the global generators for users' code, and put their state back afterwards.

    Threads take turns, since each needs the generators to itself. Built-in methods have generators
    of their own, and do not need this.
    """
    gpus, kind = ([], "cuda") if device.type == "cpu" else ([device], device.type)
    with _GENERATORS_LOCK, torch.random.fork_rng(gpus, device_type=kind):
        python_state, numpy_state = random.getstate(), np.random.get_state(legacy=False)
        try:
            seed_globally(seed, device)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def seed_globally(seed: int, device: torch.device = _CPU) -> None:
    """Seed the generators of Python, NumPy, the CPU and `device`, but those of no other GPU."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(seed)
    elif device.type == "mps":
        torch.mps.manual_seed(seed)


@contextmanager
def ignoring_warnings(module: str = "", message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that match, as `warnings.filterwarnings` matches them.

    `warnings.catch_warnings` swaps the filters of all threads, and overlapping uses can leak.
    """
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            return threading.get_ident() in threads

    category: Any = InThisThread("AnyWarning", (Warning,), {})
    filters: Any = warnings.filters
    warnings.filterwarnings("ignore", message, category, module)
    try:
        yield
    finally:
        threads.clear()
        lists: tuple[Any, Any] = filters, warnings.filters
        for each in lists:
            for entry in [entry for entry in each if entry[2] is category]:
                with suppress(ValueError):
                    each.remove(entry)


@contextmanager
def logging_only_errors(package: str) -> Iterator[None]:
    """Drop what this thread logs below ERROR in an imported package, without changing levels."""
    thread = threading.get_ident()

    def is_kept(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or threading.get_ident() != thread

    with ExitStack() as stack:
        for name, logger in list(logging.root.manager.loggerDict.items()):
            if isinstance(logger, logging.Logger) and name.split(".")[0] == package:
                logger.addFilter(is_kept)
                stack.callback(logger.removeFilter, is_kept)
        yield


class SharedByThreads:
    """A context for a process-wide change: the first thread in makes it, the last out undoes it.

    `change` makes the change, and pushes callbacks that undo it onto the stack that it is given.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                with ExitStack() as stack:
                    self._change(stack)
                    self._undo = stack.pop_all()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


@contextmanager
def default_modes() -> Iterator[None]:
    """Compute on the CPU by default, with gradients, in full single precision and no autocast."""
    _warm_up_allocator()
    with ExitStack() as stack:
        stack.enter_context(_PROCESS_MODES)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        # A default device slows every call, so ours is set only to override theirs.
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        _change(stack, sys.float_info.min / 2 == 0, torch.set_flush_denormal, False)
        yield


@cache
def _warm_up_allocator() -> None:
    """Allocate and free one large block, so that glibc reuses the memory of later temporaries.

    glibc returns free memory to the system once it exceeds twice the largest block freed so far,
    counting blocks of up to 32 MB. A solver's temporaries can then be faulted in anew in every
    step, which can add half to its time.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def _reset_process_modes(stack: ExitStack) -> None:
    _change(stack, torch.get_default_dtype(), torch.set_default_dtype, torch.float32)
    _change(stack, torch.get_deterministic_debug_mode(), torch.set_deterministic_debug_mode, 0)
    onednn: Any = torch.backends.mkldnn
    for flag, default in (("enabled", True), ("deterministic", False)):
        _change(stack, getattr(onednn, flag), partial(setattr, onednn, flag), default)
    if torch.is_anomaly_enabled():
        stack.enter_context(torch.autograd.set_detect_anomaly(False))
    # PyTorch 2.9 added these switches. While they disagree with the older one, reading it fails.
    if hasattr(torch.backends, "fp32_precision"):
        for switch in (torch.backends.cuda.matmul, onednn.matmul, onednn.conv, onednn.rnn):
            stack.callback(_restore_precision, switch, switch.fp32_precision)
            if switch.fp32_precision != "none":
                switch.fp32_precision = "ieee"
    precision = torch.get_float32_matmul_precision()
    _change(stack, precision, torch.set_float32_matmul_precision, "highest")


def _restore_precision(switch: Any, precision: str) -> None:
    """Restore a precision switch, preferring "none", with which it follows its backend's."""
    if switch.fp32_precision != precision:
        switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def _change(stack: ExitStack, current: Any, setter: Callable[[Any], Any], wanted: Any) -> None:
    if current != wanted:
        stack.callback(setter, current)
        setter(wanted)


_PROCESS_MODES = SharedByThreads(_reset_process_modes)

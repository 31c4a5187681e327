"""The process's global state: random generators, and PyTorch's and NumPy's modes."""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch


@contextmanager
def keeping_random_state() -> Iterator[None]:
    """Data loaders draw from the global generators, and Lightning may seed them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    try:
        with torch.random.fork_rng(devices=list(gpus)):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def seed_globally(seed: int) -> None:
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    with keeping_random_state():
        seed_globally(seed)
        yield


_AUTOCAST_DEVICES = ("cpu", "cuda", "mps")
# Each inherits from those before it, so its own value shows only once theirs are "none".
_PRECISIONS = (
    ("generic", "all"),
    ("cuda", "all"),
    ("mkldnn", "all"),
    ("cuda", "matmul"),
    ("mkldnn", "matmul"),
    ("mkldnn", "conv"),
    ("mkldnn", "rnn"),
)


@contextmanager
def default_modes() -> Iterator[None]:
    """Compute as a new process would."""
    with ExitStack() as stack:
        stack.enter_context(_PROCESS_MODES)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        # A default device is such a mode. One slows every call, so ours is only added to theirs.
        if torch.overrides.has_torch_function((torch.empty(0, device="cpu"),)):
            stack.enter_context(torch.device("cpu"))
        _change(stack, sys.float_info.min / 2 == 0, torch.set_flush_denormal, False)
        yield


class _ProcessModes:
    """Modes that all threads share: the first call in sets them, and the last out restores them."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._calls == 0:
                with ExitStack() as stack:
                    _reset_process_modes(stack)
                    self._undo = stack.pop_all()
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._undo.close()


_PROCESS_MODES = _ProcessModes()


def _reset_process_modes(stack: ExitStack) -> None:
    _change(stack, torch.get_default_dtype(), torch.set_default_dtype, torch.float32)
    _change(stack, torch.get_deterministic_debug_mode(), torch.set_deterministic_debug_mode, 0)
    onednn = torch.backends.mkldnn
    for flag, default in (("enabled", True), ("deterministic", False)):
        _change(stack, getattr(onednn, flag), partial(setattr, onednn, flag), default)
    if torch.is_anomaly_enabled():
        stack.enter_context(torch.autograd.set_detect_anomaly(False))
    # PyTorch 2.9 added these switches. While they disagree with the older one, reading it fails.
    switches = _PRECISIONS if hasattr(torch.backends, "fp32_precision") else ()
    for switch in switches:
        setter = partial(torch._C._set_fp32_precision_setter, *switch)
        stack.callback(setter, torch._C._get_fp32_precision_getter(*switch))
        setter("none")
    precision = torch.get_float32_matmul_precision()
    _change(stack, precision, torch.set_float32_matmul_precision, "highest")


def _change(stack: ExitStack, current: Any, setter: Callable[[Any], Any], wanted: Any) -> None:
    if current != wanted:
        stack.callback(setter, current)
        setter(wanted)

"""Pretend GPUs: CPU tensors that claim a device, and raise where CUDA or MPS would.

The device is a mark on a tensor's storage, so views and parameters share it. Every call of a
PyTorch function is checked against the marks of its arguments, and passes them on to its results.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CPU = torch.device("cpu")
# These take tensors of different devices on real GPUs too.
ACROSS_DEVICES = {
    "copy_",
    "__set__",
    "expand_as",
    "view_as",
    "reshape_as",
    "_has_compatible_shallow_copy_type",
}
INDEXING = {"__getitem__", "__setitem__"}
CPU_ONLY = ("_linear_pointwise", "_reorder_linear_weight", "apply_", "map_", "pin_memory")
# In at least one supported version of PyTorch.
MISSING_ON_MPS = {
    "cholesky_inverse",
    "cholesky_solve",
    "embedding_bag",
    "linalg_cholesky",
    "linalg_eigh",
    "linalg_lstsq",
    "linalg_qr",
}


def tensors_in(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(each)


def has_storage(tensor):
    return tensor.layout == torch.strided and not tensor.is_meta


def device_of(tensor):
    return getattr(tensor.untyped_storage(), "pretend_device", CPU) if has_storage(tensor) else CPU


def place(results, device):
    for tensor in filter(has_storage, tensors_in(results)):
        if device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        tensor.untyped_storage().pretend_device = device
    return results


class PretendGPUs(TorchFunctionMode):
    """`count` devices of one `kind`. `used` collects those that anything was computed on."""

    def __init__(self, kind, count):
        super().__init__()
        self.kind, self.count, self.current, self.used = kind, count, 0, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name == "__deepcopy__":
            # Its second argument holds the tensors that are copied already, on any device.
            return place(function(*args), device_of(args[0]))
        if function is torch.autograd.grad:
            # A graph may span devices, and each gradient is on that of its input.
            found = zip(function(*args, **kwargs), tensors_in(args[1]), strict=True)
            return tuple(place(gradient, device_of(given)) for gradient, given in found)
        if name == "pin_memory" and device_of(args[0]) == CPU:
            return args[0].clone()
        if name in ACROSS_DEVICES or name == "_parse_to" or function is torch.device:
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            return self._create(function, args, kwargs)
        tensors = list(tensors_in((args, kwargs)))
        device = next((found for t in tensors if (found := device_of(t)) != CPU), CPU)
        if device == CPU:
            return function(*args, **kwargs)
        self._require_one_device(name, args, tensors, device)
        self._require_kernel(name, args, kwargs, device)
        results = function(*args, **kwargs)
        if name in INDEXING and device_of(args[0]) == CPU:
            return results
        self.used.add(device)
        return place(results, device)

    def _attribute(self, getter, tensor):
        name, device = getattr(getter.__self__, "__name__", ""), device_of(tensor)
        if device == CPU:
            return getter(tensor)
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return name == f"is_{device.type}"
        # The backward pass is not seen, so a gradient is marked when it is read.
        return device if name == "device" else place(getter(tensor), device)

    def _resolve(self, device):
        device = (
            torch.device(self.kind, device) if isinstance(device, int) else torch.device(device)
        )
        if device.type in ("cpu", "meta"):
            return torch.device(device.type)
        index = self.current if device.index is None else device.index
        if device.type != self.kind or index >= self.count:
            raise RuntimeError(f"invalid device ordinal: {device}")
        return torch.device(self.kind, index)

    def _move(self, name, tensor, *args, copy=False, non_blocking=False, **kwargs):
        device, dtype = kwargs.pop("device", None), kwargs.pop("dtype", None)
        for each in args:
            if isinstance(each, Tensor):
                device, dtype = each.device if each.is_meta else device_of(each), each.dtype
            elif isinstance(each, torch.dtype):
                dtype = each
            elif each is not None and not isinstance(each, bool):
                device = each
        if device is None:
            device = name if name in ("cpu", "cuda") else device_of(tensor)
        device = self._resolve(device)
        if device.type == "meta":
            return tensor.to(device, dtype)
        copy = copy or device != device_of(tensor)
        return place(tensor.to(dtype or tensor.dtype, copy=copy, **kwargs), device)

    def _create(self, function, args, kwargs):
        device = self._resolve(kwargs["device"])
        if device.type == "meta":
            return function(*args, **kwargs)
        if device != CPU:
            self._require_kernel("", args, kwargs, device)
        made = function(*args, **kwargs | {"device": CPU})
        # as_tensor hands back what it was given, which has to stay where it is.
        is_given = any(made is tensor for tensor in tensors_in(args))
        return self._move("to", made, device) if is_given else place(made, device)

    def _require_one_device(self, name, args, tensors, device):
        if name in INDEXING:
            indices = [index for index in tensors_in(args[1]) if index.ndim]
            tensors = [args[0], *(index for index in indices if device_of(index) != CPU)]
            # Without tensors as indices, an assignment is a copy, which may cross devices.
            tensors += tensors_in(args[2:]) if indices else []
            device = device_of(args[0])
        is_in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        for tensor in tensors:
            is_scalar = tensor.ndim == 0 and not (is_in_place and tensor is args[0])
            if device_of(tensor) != device and not (is_scalar and device_of(tensor) == CPU):
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {name} found {device} "
                    f"and {device_of(tensor)}"
                )

    def _require_kernel(self, name, args, kwargs, device):
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {device} device type tensor to numpy")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a '{device.type}' device type for generator")
        if device.type == "mps":
            is_missing = name in MISSING_ON_MPS or (
                name in ("index_add", "index_add_") and args[0].dtype == torch.int64
            )
        else:
            weights = kwargs.get("per_sample_weights")
            is_missing = (
                weights is not None and weights.requires_grad and weights.dtype == torch.bfloat16
            )
        if is_missing or name.startswith(CPU_ONLY):
            raise NotImplementedError(f"{name} is not implemented for these tensors on {device}")

    def exchange(self, device):
        """Make `device` the current one, and return the index of the one before."""
        before = self.current
        if device != -1:
            self.current = self._resolve(device).index
        return before


@contextmanager
def pretend_gpus(kind, count=2):
    """Let PyTorch and Lightning see GPUs: `count` of CUDA's, or Apple's one."""
    from lightning.fabric.accelerators import MPSAccelerator as ForFabric
    from lightning.pytorch.accelerators import MPSAccelerator as ForTrainer

    gpus = PretendGPUs(kind, count if kind == "cuda" else 1)
    generators = [torch.Generator() for _ in range(gpus.count)]

    def generator(device=kind):
        return generators[gpus._resolve(device).index]

    functions = {
        "is_available": lambda: True,
        "device_count": lambda: gpus.count,
        "empty_cache": lambda: None,
        "synchronize": lambda device=None: None,
        "manual_seed": lambda seed: generator().manual_seed(seed),
        "get_rng_state": lambda device=kind: generator(device).get_state(),
        "set_rng_state": lambda state, device=kind: generator(device).set_state(state),
    }
    with ExitStack() as stack:
        if kind == "cuda":
            functions |= {
                "current_device": lambda: gpus.current,
                "set_device": gpus.exchange,
                "_exchange_device": gpus.exchange,
                "_maybe_exchange_device": gpus.exchange,
                "get_rng_state_all": lambda: [each.get_state() for each in generators],
                "set_rng_state_all": lambda states: list(
                    map(torch.Generator.set_state, generators, states)
                ),
                "get_device_capability": lambda device=None: (8, 0),
                "get_device_name": lambda device=None: "pretend GPU",
                "is_bf16_supported": lambda including_emulation=True: True,
                "is_current_stream_capturing": lambda: False,
            }
        else:
            for owner in (torch.backends.mps, ForFabric, ForTrainer):
                stack.enter_context(mock.patch.object(owner, "is_available", return_value=True))
        stack.enter_context(mock.patch.multiple(getattr(torch, kind), **functions))
        yield stack.enter_context(gpus)

"""Which device to compute on."""

import torch

from alphanet_pl.errors import InputError


def choose_device(name: str = "auto", index: int = 0) -> torch.device:
    """`name` is auto, cpu, gpu, mps, cuda or cuda:N. `index` counts round the visible GPUs."""
    kind, _, number = name.partition(":")
    gpus = torch.cuda.device_count() if kind != "cpu" and torch.cuda.is_available() else 0
    if kind in ("auto", "gpu", "cuda") and gpus and not number:
        return torch.device("cuda", index % gpus)
    if kind == "cuda" and number.isdigit() and int(number) < gpus:
        return torch.device("cuda", int(number))
    if name in ("auto", "gpu", "mps") and torch.backends.mps.is_available():
        return torch.device("mps", 0)
    if name in ("auto", "cpu"):
        return torch.device("cpu")
    raise InputError(
        f"The device {name} is not available: PyTorch {torch.__version__} sees {gpus} CUDA GPUs. "
        "Use auto or cpu, or install a PyTorch build for your GPU."
    )

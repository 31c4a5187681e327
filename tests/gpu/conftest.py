"""The `gpu` fixture: pretend devices, or with `make test-gpu` the machine's own."""

import os

import pytest
import torch

from tests.gpu.pretend import pretend_gpus

IS_REAL = os.environ.get("ALPHANET_TEST_GPU") == "real"
# The second GPU shows what assumes the first. Only a real first one adds anything to that.
DEVICES = ["cuda:0", "cuda:1", "mps:0"] if IS_REAL else ["cuda:1", "mps:0"]


@pytest.fixture(params=DEVICES)
def gpu(request):
    device = torch.device(request.param)
    if not IS_REAL:
        with pretend_gpus(device.type) as gpus:
            yield device
        assert gpus.used <= {device}, "another device than the one asked for was used"
        return
    backend = getattr(torch, device.type)
    if not backend.is_available() or device.index >= backend.device_count():
        pytest.skip(f"needs a real {device}")
    yield device

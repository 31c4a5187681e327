from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

from alphanet_pl import InputError, correct_model, extract
from tests.adapters.models import test_positions as tagging
from tests.adapters.models.test_correct_model import MODELS, SPLITS, Net, last_token, toy_layer
from tests.gpu.pretend import pretend_gpus

QUICK = {"method": "logit_adjust", "device": "cpu"}


@pytest.mark.parametrize("name", ["softmax", "last token", "convolution", "no bias"])
@pytest.mark.parametrize("copy", [True, False])
def test_a_model_is_corrected_on_its_own_device(gpu, name, copy):
    expected = correct_model(MODELS[name](), **SPLITS, **QUICK)[1]
    new, fixed = correct_model(MODELS[name]().to(gpu), **SPLITS, copy=copy, **QUICK)
    assert {each.device for each in new.parameters()} == {gpu}
    torch.testing.assert_close(fixed.weight, expected.weight, atol=1e-2, rtol=0)
    torch.testing.assert_close(fixed.bias, expected.bias, atol=1e-2, rtol=0)


def test_pixels_are_extracted_as_on_the_cpu(gpu):
    inputs, labels = tagging.generated((8, 5, 6), 0)
    train = inputs.movedim(3, 1), tagging.enlarged(labels[:, None].byte(), mode="nearest")
    found = [extract(nn.Conv2d(4, 4, 1).to(device), train).train[0] for device in ("cpu", gpu)]
    np.testing.assert_allclose(*found, atol=1e-5)


class Moving(nn.Linear):
    """As accelerate's device_map makes a layer: its forward moves the input, after any hook."""

    def forward(self, x):
        return super().forward(x.to(self.weight.device))


def test_a_head_on_every_token_may_be_alone_on_another_gpu():
    expected = correct_model(Net(last_token), **SPLITS, **QUICK)[1]
    with pretend_gpus("cuda"):
        head = Moving(8, 12)
        head.load_state_dict(toy_layer().state_dict())
        model = nn.Sequential(nn.BatchNorm1d(8, eps=1e-12), Net(last_token, head)).to("cuda:0")
        head.to("cuda:1")
        model[1].run = lambda net, x: net.fc(torch.stack([x / 3, x], 1))[:, 1].to(x.device)
        new, fixed = correct_model(model, **SPLITS, **QUICK)
        assert new[1].fc.weight.device == torch.device("cuda:1")
    torch.testing.assert_close(fixed.bias, expected.bias)


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")]
)
def test_running_out_of_memory_while_copying_is_named(error):
    with mock.patch.object(nn.Parameter, "__deepcopy__", side_effect=error):
        with pytest.raises(InputError, match=r"ran out of memory.*copy=False"):
            correct_model(Net(), **SPLITS, **QUICK)
        correct_model(Net(), **SPLITS, copy=False, **QUICK)

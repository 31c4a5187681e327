"""Which preprocessing wins: the user's, then the checkpoint's, then the architecture's."""

from argparse import Namespace

import pytest
import torch

from alphanet_pl import InputError
from alphanet_pl.adapters.backbones.networks import NetworkOptions, load_network
from alphanet_pl.adapters.backbones.resnets import ResNet32

GREY = (0.5,) * 3
STATE = ResNet32().state_dict() | {"linear.weight": torch.ones(3, 64), "linear.bias": torch.ones(3)}


@pytest.fixture
def choose(tmp_path):
    def choose(recorded, key="args", **stated):
        path = tmp_path / "model.pt"
        torch.save({"model": STATE, key: Namespace(**recorded)}, path)
        options = NetworkOptions(**stated)
        return load_network("resnet32", path, torch.device("cpu"), options).transform

    return choose


@pytest.mark.parametrize(
    ("recorded", "stated", "expected"),
    [
        ({}, {"crop": 16}, {"resize": 16, "crop": 16}),
        ({}, {"crop": 64}, {"resize": 64, "crop": 64}),
        ({}, {"resize": 36}, {"resize": 36, "crop": 32}),
        ({}, {"resize": 96, "crop": 32}, {"resize": 96, "crop": 32}),
        ({"val_resize_size": 48, "val_crop_size": 40}, {}, {"resize": 48, "crop": 40}),
        ({"val_resize_size": 48, "val_crop_size": 40}, {"crop": 20}, {"resize": 24, "crop": 20}),
        ({"input_size": 24, "eval_crop_ratio": 0.5}, {}, {"resize": 48, "crop": 24}),
        ({"mean": [0.5], "interpolation": "box"}, {}, {"mean": GREY, "interpolation": "box"}),
        ({"mean": [124, 116, 104]}, {"statistics": (GREY, GREY)}, {"mean": GREY}),
    ],
)
def test_sizes_and_statistics(choose, recorded, stated, expected):
    chosen = choose(recorded, **stated)
    assert {name: getattr(chosen, name) for name in expected} == expected


@pytest.mark.parametrize(
    ("recorded", "stated", "cause"),
    [
        ({}, {"resize": 128}, "only the middle"),
        ({}, {"resize": 16}, "exceeds the resized side"),
        ({"gp": "max", "model": "resnet18"}, {}, "--model timm:resnet18"),
        ({"input_size": [3, 32, 64]}, {}, "oblong"),
        ({"mean": [124, 116, 104]}, {}, r"mean=\[124.*--statistics"),
        ({"interpolation": "random"}, {}, "interpolation='random'"),
    ],
)
def test_what_cannot_be_used_is_refused(choose, recorded, stated, cause):
    with pytest.raises(InputError, match=cause):
        choose(recorded, **stated)


def test_a_size_in_an_unknown_layout_is_named(choose, caplog):
    choose({"image_size": 32}, "hyper_parameters")
    choose({"image_size": 64}, "hyper_parameters", crop=64)
    assert not caplog.text
    assert choose({"image_size": 64}, "hyper_parameters").crop == 32
    assert "hyper_parameters.image_size=64" in caplog.text

import os
import random
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import alphanet_pl
from alphanet_pl import InputError, correct
from tests.toy import Toy

# Wide enough for the products that PyTorch would do in less precision.
TOY = Toy(width=48)
TOY.weight /= 8


@contextmanager
def setting(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def flag(owner, name, value):
    return setting(lambda each: setattr(owner, name, each), value, getattr(owner, name))


@contextmanager
def matmul_precision(value):
    """Set the older switch, which also moves the newer ones, and then restore all of them."""
    backends = torch.backends
    has_newer = hasattr(backends, "fp32_precision")
    newer = (backends.cuda.matmul, backends.mkldnn.matmul) if has_newer else ()
    before = [switch.fp32_precision for switch in newer]
    with setting(torch.set_float32_matmul_precision, value, "highest"):
        yield
    for switch, precision in zip(newer, before, strict=True):
        switch.fp32_precision = precision


def newer_precision(owner):
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs PyTorch 2.9")
    return flag(owner(), "fp32_precision", "bf16")


@contextmanager
def cluster_environment():
    variables = {
        "PL_GLOBAL_SEED": "7",
        "PL_TRAINER_MAX_STEPS": "1",
        "PL_TRAINER_PRECISION": "bf16-true",
        "WORLD_SIZE": "4",
        "SLURM_NTASKS": "4",
        "SLURM_JOB_NAME": "job",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        with open("hpc_ckpt_1.ckpt", "w"):  # noqa: PTH123
            yield


def default_device(device):
    torch.set_default_device(device)
    if device is None:
        # PyTorch 2.6 cannot read the default device while this is None.
        vars(torch._GLOBAL_DEVICE_CONTEXT).pop("device_context", None)


STATES = {
    "autocast": lambda: torch.autocast("cpu"),
    "default device": lambda: setting(default_device, "meta", None),
    "device block": lambda: torch.device("meta"),
    "default dtype": lambda: setting(torch.set_default_dtype, torch.float64, torch.float32),
    "matmul precision": lambda: matmul_precision("medium"),
    "precision of all": lambda: newer_precision(lambda: torch.backends),
    "precision of oneDNN": lambda: newer_precision(lambda: torch.backends.mkldnn.matmul),
    "no oneDNN": lambda: flag(torch.backends.mkldnn, "enabled", False),
    "no grad": torch.no_grad,
    "inference": torch.inference_mode,
    "deterministic": lambda: setting(torch.set_deterministic_debug_mode, 2, 0),
    "flush denormal": lambda: setting(torch.set_flush_denormal, True, False),
    "errstate": lambda: np.errstate(all="raise"),
    "environment": cluster_environment,
}


def snapshot():
    backends = torch.backends
    owners = (backends, backends.cuda.matmul, getattr(backends.mkldnn, "matmul", None))
    try:
        precision = torch.get_float32_matmul_precision()
    except RuntimeError:
        precision = "mixed"
    return (
        torch.is_autocast_enabled("cpu"),
        (torch.empty(0).device, torch.get_default_dtype(), torch.get_num_threads()),
        (precision, [getattr(owner, "fp32_precision", None) for owner in owners]),
        (backends.mkldnn.enabled, torch.get_deterministic_debug_mode()),
        (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        (np.geterr(), np.nextafter(0, 1) if np.geterr()["under"] == "ignore" else None),
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        (dict(os.environ), os.getcwd(), sorted(os.listdir())),  # noqa: PTH109, PTH208
    )


def everything(folder):
    trained = correct(TOY.head, **TOY.parts, epochs=2, activation="gelu")
    trained.save(folder)
    found = [
        trained,
        alphanet_pl.load(folder).transfer(TOY.head, **TOY.parts, few_below=25),
        correct(TOY.head, **TOY.parts, method="stack"),
    ]
    test = TOY.parts["test"][0]
    assert all(each.linear().weight.requires_grad for each in found)
    arrays = [
        (c.weight.numpy(), c.bias.numpy(), c.predict(test), c.predict_proba(test)) for c in found
    ]
    return [array.tobytes() for each in arrays for array in each], [c.metrics for c in found]


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return everything(tmp_path_factory.mktemp("usual"))


@pytest.mark.parametrize("state", STATES)
def test_the_result_is_the_same_to_the_bit_and_the_state_is_kept(
    usual, state, tmp_path_factory, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    outside = snapshot()
    with STATES[state]():
        before = snapshot()
        found = everything(tmp_path_factory.mktemp("run"))
        with pytest.raises(InputError):
            correct(TOY.head, **TOY.parts, k=0)
        assert snapshot() == before
    assert found == usual
    assert snapshot()[:6] == outside[:6]


def test_the_working_folder_need_not_exist(usual, tmp_path, monkeypatch):
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()
    assert everything(tmp_path / "run") == usual

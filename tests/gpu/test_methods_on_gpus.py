"""Every way of using a GPU runs there, and agrees with the CPU."""

import os
from functools import cache

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn

from alphanet_pl import AlphaNet, CachedFeatures, compare, correct, correct_scores, load
from alphanet_pl.methods.registry import all_methods
from tests.api.test_caller_state import matmul_precision, setting
from tests.toy import Toy, saved_linear

pytestmark = pytest.mark.system

TOY = Toy(counts=(60, 6, 40, 30, 12, 25, 3), each=10)
QUICK = {
    "alphanet": {"epochs": 3, "k": 2},
    "crt": {"penalty": 0.01},
    "refit": {"penalty": 0.01},
    "lws": {"steps": 10},
    "marc": {"steps": 5},
    "gda": {"alpha": 1.0, "shrinkage": 0.5},
}
TRAITS = {name: kind.traits for name, kind in all_methods().items()}
SHORT_JOB = ["epochs=3", "k=2"]
on_second_gpu = pytest.mark.parametrize("gpu", ["cuda:1"], indirect=True)


def assert_agree(found, expected):
    """Sums in another order move a fit a little, and may change a few close predictions."""
    features = TOY.parts["test"][0]
    assert found.weight.is_cpu
    assert (found.predict(features) == expected.predict(features)).mean() >= 0.95


def on(device, *arrays):
    return tuple(torch.as_tensor(each).to(device) for each in arrays)


def job_on(device):
    index = [f"trainer.devices=[{device.index}]"] if device.type == "cuda" else []
    return [f"trainer.accelerator={device.type}", *index]


def corrected(method, device):
    return correct(TOY.head, **TOY.parts, method=method, **QUICK.get(method, {}), device=device)


corrected_once = cache(corrected)


@pytest.mark.parametrize("method", [n for n, t in TRAITS.items() if t.supports_multiclass])
def test_every_method_agrees_with_the_cpu(gpu, method):
    assert_agree(corrected(method, str(gpu)), corrected_once(method, "cpu"))


@pytest.mark.parametrize("method", [n for n, t in TRAITS.items() if t.supports_multilabel])
def test_every_multilabel_method_agrees_with_the_cpu(gpu, method):
    parts = {name: (x, np.eye(7, dtype=int)[y]) for name, (x, y) in TOY.parts.items()}
    options = {"task": "multilabel", "method": method, **QUICK.get(method, {})}
    assert_agree(*(correct(TOY.head, **parts, **options, device=d) for d in (str(gpu), "cpu")))


def test_a_first_head_and_a_budget(gpu):
    options = {"method": "stack", "base_budget": 5}
    found = correct(None, **TOY.parts, **options, device=str(gpu))
    assert_agree(found, correct(None, **TOY.parts, **options, device="cpu"))


def test_neighbours_that_are_multiplied_once(gpu, monkeypatch):
    monkeypatch.setattr("alphanet_pl.alphanet.network_input._WORTH_SHARING", -1e9)
    found = correct(TOY.head, **TOY.parts, **QUICK["alphanet"], device=str(gpu))
    assert_agree(found, correct(TOY.head, **TOY.parts, **QUICK["alphanet"], device="cpu"))


@on_second_gpu
def test_compare(gpu):
    found = compare(TOY.head, **TOY.parts, method="alphanet", **QUICK["alphanet"], device=str(gpu))
    assert {"alphanet", "stack", "refit", "crt", "lws"} <= set(found.corrections)


def test_inputs_that_are_on_the_device_already(gpu):
    parts = {part: on(gpu, *pair) for part, pair in TOY.parts.items()}
    classes, few = on(gpu, range(7), [1, 4, 6])
    found = correct(
        on(gpu, *TOY.head), **parts, method="shift", classes=classes, few=few, device=str(gpu)
    )
    expected = correct(TOY.head, **TOY.parts, method="shift", device="cpu")
    assert (found.predict(parts["test"][0]) == expected.predict(TOY.parts["test"][0])).all()

    features, labels = TOY.parts["val"]
    val, counts = (
        (features @ TOY.weight.T, labels),
        torch.as_tensor(TOY.parts["train"][1]).bincount(),
    )
    found = correct_scores(counts=counts.to(gpu), val=on(gpu, *val), device=str(gpu))
    expected = correct_scores(counts=counts, val=val, device="cpu")
    assert (found.predict(val[0]) == expected.predict(val[0])).mean() >= 0.95


@pytest.mark.parametrize(
    ("gpu", "asked"),
    [("cuda:1", "auto"), ("cuda:1", "cuda"), ("cuda:0", "cuda:0")],
    indirect=["gpu"],
)
def test_the_current_gpu_is_the_default_and_stays_current(gpu, asked):
    used, current = [], min(1, torch.cuda.device_count() - 1)

    class Watching(nn.Linear):
        def forward(self, rows):
            used.append(rows.device)
            return super().forward(rows)

    with torch.cuda.device(current), pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.toy.Watching", Watching, raising=False)
        before = dict(os.environ), [state.tolist() for state in torch.cuda.get_rng_state_all()]
        network = {"_target_": "tests.toy.Watching"}
        correct(TOY.head, **TOY.parts, epochs=1, k=2, network=network, device=asked)
        assert torch.cuda.current_device() == current
        assert (dict(os.environ), [s.tolist() for s in torch.cuda.get_rng_state_all()]) == before
    assert gpu in used


@pytest.mark.parametrize(
    "override", ["trainer.score_memory_gb=0", "trainer.deterministic=true", "method.optimizer=sgd"]
)
def test_a_job_from_the_command_line(gpu, cli, override):
    job = [*TOY.save("data"), *SHORT_JOB, override]
    cli.run("gpu", *job, *job_on(gpu))
    cli.run("cpu", *job, "trainer=cpu")
    assert_agree(load("gpu"), load("cpu"))


@pytest.mark.parametrize("precision", ["16-mixed", "bf16-mixed"])
@pytest.mark.parametrize("optimizer", ["adamw", "sgd"])
@on_second_gpu
def test_a_job_in_less_precision(gpu, cli, precision, optimizer):
    settings = [f"trainer.precision={precision}", f"method.optimizer={optimizer}"]
    cli.run("run", *TOY.save("data"), *SHORT_JOB, *job_on(gpu), *settings)
    assert saved_linear("run").weight.isfinite().all()


def test_sgd_survives_a_first_step_that_the_gradient_scaler_skips():
    module = AlphaNet(CachedFeatures(TOY.head, **TOY.parts), k=2, optimizer="sgd")
    optimizer = module.configure_optimizers()["optimizer"]
    scaler = torch.amp.GradScaler("cpu")
    # In this mode, memory that is not initialised holds NaN.
    with setting(torch.use_deterministic_algorithms, True, False):
        for factor in (torch.inf, 1.0):
            optimizer.zero_grad()
            scaler.scale(factor * module.coefficients()[:, 0].sum()).backward()
            scaler.step(optimizer)
            scaler.update()
    assert module.linear().weight.isfinite().all()


def refusing_tf32(problem):
    assert not torch.backends.cuda.matmul.allow_tf32
    return problem.head


def test_a_job_computes_in_full_precision_whatever_the_process_began_with(cli, monkeypatch):
    """TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=1 starts a process with TF32 on."""
    monkeypatch.setattr("tests.toy.refusing_tf32", refusing_tf32, raising=False)
    with matmul_precision("high"):
        cli.run("run", *TOY.save("data"), "+method._target_=tests.toy.refusing_tf32")
        assert torch.backends.cuda.matmul.allow_tf32


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*LeafSpec")
@pytest.mark.parametrize(
    ("own_network", "precision"), [(False, "32-true"), (True, "32-true"), (False, "bf16-true")]
)
def test_a_trainer_of_the_users_own(gpu, tmp_path, own_network, precision, monkeypatch):
    monkeypatch.setenv("CUDA_DEVICE_ORDER", os.environ.get("CUDA_DEVICE_ORDER", "PCI_BUS_ID"))
    data = CachedFeatures(TOY.head, **TOY.parts)
    module = AlphaNet(data, k=2, network=nn.Linear(24, 2) if own_network else None)
    saving = ModelCheckpoint(tmp_path, monitor="val/objective", mode="max")

    def trainer(epochs):
        return lightning.Trainer(
            accelerator=gpu.type,
            devices=[gpu.index] if gpu.type == "cuda" else 1,
            max_epochs=epochs,
            precision=precision,
            callbacks=[saving, EarlyStopping("val/objective", mode="max")],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )

    trainer(2).fit(module, datamodule=data)
    resumed = trainer(3)
    resumed.fit(module, datamodule=data, ckpt_path=saving.best_model_path)
    (reported,) = resumed.test(module, datamodule=data, ckpt_path=saving.best_model_path)

    reloaded = AlphaNet.load_from_checkpoint(saving.best_model_path, map_location="cpu").to(gpu)
    features, labels = on(gpu, *TOY.parts["test"])
    for scores in (reloaded(features), reloaded.linear().to(gpu)(features)):
        accuracy = 100 * (scores.argmax(dim=1) == labels).float().mean().item()
        assert accuracy == pytest.approx(
            reported["test/overall"], abs=3 if precision == "bf16-true" else 1e-4
        )

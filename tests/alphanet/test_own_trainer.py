"""The public module and data module, under a plain Trainer."""

import csv
import shutil
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from alphanet_pl import AlphaNet, CachedFeatures, InputError, correct
from tests.own_code import Dropping, Smoothed
from tests.toy import FEW, ROOT, Toy

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*LeafSpec", "ignore:The `srun` command", "ignore:GPU available but not used"
)


@pytest.fixture
def data(toy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return CachedFeatures(toy.head, **toy.parts, batch_size=16)


def fitted(module, data, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    usual = {"max_epochs": 3, "enable_checkpointing": "callbacks" in options, "accelerator": "cpu"}
    trainer = L.Trainer(**quiet | usual | options)
    trainer.fit(module, datamodule=data, ckpt_path=ckpt_path)
    return trainer


def accuracy(linear, part):
    features, labels = map(torch.from_numpy, part)
    return 100 * float((linear(features).argmax(dim=1) == labels).double().mean())


def test_a_plain_trainer_gives_what_correct_gives(data, toy):
    module = AlphaNet(data)
    assert fitted(module, data).global_step == 3 * 4
    expected = correct(toy.head, **toy.parts, epochs=3, batch_size=16)
    assert torch.equal(module.linear().weight, expected.weight)
    features = torch.from_numpy(toy.parts["test"][0])
    torch.testing.assert_close(module(features), module.linear()(features))


def test_checkpoints_early_stopping_logs_and_test(data, toy):
    best = ModelCheckpoint(monitor="val/few", mode="max")
    module, stop = (
        AlphaNet(data, k=3, lr=np.float64(0.02)),
        EarlyStopping("val/overall", mode="max"),
    )
    logging = {"logger": CSVLogger("."), "log_every_n_steps": 1}
    shown = {"enable_progress_bar": True, "enable_model_summary": True}
    trainer = fitted(module, data, callbacks=[best, stop], max_epochs=99, **logging, **shown)
    assert 3 < trainer.current_epoch < 99
    rows = list(csv.DictReader(Path(trainer.log_dir, "metrics.csv").read_text().splitlines()))
    for key in ("train/loss", "val/few", "val/f1_macro", "val/balanced_accuracy_few"):
        assert sum(bool(row[key]) for row in rows) == trainer.current_epoch
    assert float(best.best_model_score) == max(float(row["val/few"] or 0) for row in rows)

    (figures,) = trainer.test(module, datamodule=data, ckpt_path="best", verbose=False)
    loaded = AlphaNet.load_from_checkpoint(best.best_model_path, weights_only=True)
    assert (loaded.hparams.k, loaded.hparams.lr) == (3, 0.02)
    assert torch.equal(loaded.linear().weight, module.linear().weight)
    assert figures["test/overall"] == pytest.approx(accuracy(loaded.linear(), toy.parts["test"]))
    assert trainer.test(loaded, datamodule=data, verbose=False) == [figures]


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "bf16-mixed"},
        {"precision": "bf16-mixed", "gradient_clip_val": 1e-7},
        {"precision": "64-true"},
        {"precision": "bf16-true"},
        {"gradient_clip_val": 1e-7},
        {"accumulate_grad_batches": 2},
        {"fast_dev_run": True},
    ],
    ids=str,
)
def test_trainer_arguments_take_effect_and_leave_base_classes_alone(data, toy, options):
    usual, module = AlphaNet(data), AlphaNet(data)
    start = module.linear().weight
    fitted(usual, data, max_epochs=1)
    fitted(module, data, max_epochs=1, **options)
    weight = module.linear().weight.detach()
    assert not torch.equal(weight, usual.linear().weight)
    assert not torch.equal(weight, start)
    assert np.flatnonzero((weight.numpy() != toy.weight).any(axis=1)).tolist() == FEW


@pytest.mark.filterwarnings("ignore:Total length of `list`", "ignore:Checkpoint directory")
def test_resuming_without_validation_data_gives_the_same_bits(data, toy):
    data = CachedFeatures(toy.head, toy.parts["train"], batch_size=16)
    whole, resumed = (AlphaNet(data, lr_step_epochs=2) for _ in range(2))
    saver = ModelCheckpoint("saved", filename="{epoch}", save_top_k=-1)
    trainer = fitted(whole, data, max_epochs=5, callbacks=[saver])
    fitted(resumed, data, "saved/epoch=2.ckpt", max_epochs=5, callbacks=[saver])
    assert torch.equal(resumed.linear().weight, whole.linear().weight)
    with pytest.raises(InputError, match="no test data"):
        trainer.test(whole, datamodule=data)


def test_a_checkpoint_of_ones_own_network_loads_with_it_or_without(data, toy):
    module = AlphaNet(data, k=3, network=Dropping(32, 3))
    fitted(module, data).save_checkpoint("own.ckpt")
    weight = module.linear().weight
    assert module.network.training
    with_it = AlphaNet.load_from_checkpoint("own.ckpt", network=Dropping(32, 3))
    without = AlphaNet.load_from_checkpoint("own.ckpt")
    assert torch.equal(with_it.linear().weight, weight)
    assert torch.equal(without.linear().weight, weight)
    other = CachedFeatures(Toy(1).head, Toy(1).parts["train"])
    for needs_the_code in (
        lambda: fitted(without, data),
        lambda: fitted(AlphaNet(data, k=3), data, "own.ckpt"),
        lambda: AlphaNet.load_from_checkpoint("own.ckpt", data=other),
    ):
        with pytest.raises(InputError, match="pass network= again"):
            needs_the_code()


def test_a_subclass_replaces_the_loss_and_loads_with_its_arguments(data):
    usual, same, smoothed = AlphaNet(data), Smoothed(data), Smoothed(data, smoothing=0.5)
    for module in (usual, same, smoothed):
        fitted(module, data).save_checkpoint("last.ckpt", weights_only=True)
    torch.testing.assert_close(same.linear().weight, usual.linear().weight, atol=1e-4, rtol=0)
    assert (smoothed.linear().weight - usual.linear().weight).abs().max() > 0.01
    loaded = Smoothed.load_from_checkpoint("last.ckpt")
    assert loaded.hparams.smoothing == 0.5
    assert torch.equal(loaded.linear().weight, smoothed.linear().weight)


def test_seed_everything_reaches_the_data(toy, monkeypatch):
    monkeypatch.setenv("PL_GLOBAL_SEED", "7")
    seeds = [CachedFeatures(toy.head, **toy.parts, seed=seed).seed for seed in (None, 1)]
    assert seeds == [7, 1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"rho": 1}, "Give it to CachedFeatures"),
        ({"lrr": 1}, "Did you mean lr"),
        ({"k": 0}, "k=0"),
        ({"objective": "f1"}, "f1_macro"),
        ({"network": nn.Linear(48, 4)}, r"gives \(4, 4\).* 4 × 48 values to 4 × 5"),
        ({"network": nn.Linear(8, 5)}, "fails on its input"),
        ({"data": None}, "Give a CachedFeatures"),
    ],
)
def test_bad_arguments(data, arguments, cause):
    with pytest.raises(InputError, match=cause):
        AlphaNet(**{"data": data} | arguments)


def test_another_heads_data_is_refused(data):
    with pytest.raises(InputError, match="another head"):
        fitted(AlphaNet(data), CachedFeatures(Toy(1).head, **Toy(1).parts))


@pytest.mark.filterwarnings("ignore:The loaded checkpoint was produced with Lightning")
def test_the_stored_format_2_checkpoint_loads_and_resumes_to_the_stored_run(cli):
    for name in ("format_1", "format_2"):
        shutil.copytree(ROOT / "tests/fixtures" / name, name)
    shutil.move("format_1/bundle", "bundle")
    own = AlphaNet.load_from_checkpoint("format_2/own_network.ckpt")
    again = AlphaNet.load_from_checkpoint("format_2/own_network.ckpt", network=nn.LazyLinear(3))
    torch.testing.assert_close(own.linear().weight, again.linear().weight)
    assert AlphaNet.load_from_checkpoint("format_2/interrupted/checkpoint.ckpt").hparams.k == 3

    settings = "data.features=bundle", "k=3", "epochs=8", "method.hidden=[4]"
    assert cli.run("format_2/interrupted", *settings)["chosen"] == {"epoch": 5}
    assert "Resuming after epoch 6." in Path("format_2/interrupted/run.log").read_text()
    cli.run("format_1/interrupted", *settings)
    stored, *resumed = (
        [float(row["loss"]) for row in csv.DictReader(Path(f, "history.csv").read_text().split())]
        for f in ("format_1/run", "format_1/interrupted", "format_2/interrupted")
    )
    assert resumed == [pytest.approx(stored, abs=1e-5)] * 2

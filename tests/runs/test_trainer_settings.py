"""Lightning's arguments, callbacks and one's own code, from the command line."""

import os
import signal
from pathlib import Path

import pytest
import torch

import alphanet_pl
from alphanet_pl import AlphaNet, InputError
from alphanet_pl.runs.folder import Run
from alphanet_pl.sweeps.plan import make_plan
from tests.runs.test_jobs import stop_after
from tests.toy import Toy, classifier_bytes

NETWORK = "+method.network._target_=tests.own_code.Dropping"
MODULE = ["+method.module._target_=tests.own_code.Smoothed", "+method.module.smoothing=0.3"]
NOISE = "+callbacks.noise._target_=tests.own_code.Noise"


@pytest.fixture
def source(cli, toy):
    return [*toy.save("data"), "epochs=4", "batch_size=16", "trainer.checkpoint_seconds=0"]


@pytest.fixture(scope="module")
def usual():
    toy = Toy()
    return alphanet_pl.correct(toy.head, **toy.parts, epochs=4, batch_size=16, min_epochs=2)


def name_of(*overrides):
    return make_plan(overrides, multirun=True).jobs[0].folder.name


def test_only_what_can_change_a_result_renames_a_job():
    watching = ["callbacks=[model_checkpoint,lr_monitor]", "logger=csv", "trainer=cpu"]
    stated = ["precision=32", "enable_progress_bar=true", "strategy=auto", "fast_dev_run=false"]
    assert name_of(*watching, *(f"trainer.{each}" for each in stated)) == name_of()
    assert name_of("trainer.precision=bf16") == name_of("trainer.precision=bf16-mixed")
    changes = ["trainer.precision=bf16", "callbacks=early_stopping", NETWORK, "seed=0"]
    assert len({name_of(change) for change in changes}) == len(changes)


@pytest.mark.parametrize(
    "change",
    [
        ["trainer.precision=bf16-mixed", "trainer.gradient_clip_val=0.1"],
        ["trainer.accumulate_grad_batches=3", "trainer.check_val_every_n_epoch=2"],
        ["trainer.max_steps=13", "trainer.val_check_interval=0.5", "trainer.deterministic=true"],
        [NETWORK, NOISE],
        MODULE,
    ],
    ids=str,
)
def test_each_changes_the_result_and_resumes_to_the_bit(cli, source, usual, change):
    source += ["method.min_epochs=2"]
    state = torch.get_rng_state()
    cli.run("whole", *source, *change)
    stop_after(2, *source, *change, "hydra.run.dir=broken")
    cli.run("broken", *source, *change)
    assert classifier_bytes("broken") == classifier_bytes("whole")
    assert (alphanet_pl.load("whole").weight - usual.weight).abs().max() > 1e-4
    assert Path("broken/history.csv").read_text() == Path("whole/history.csv").read_text()
    assert "holds a finished run" in cli.refusal(*source, "hydra.run.dir=whole")
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.are_deterministic_algorithms_enabled()


def test_early_stopping_holds_even_if_the_job_dies_in_its_last_epoch(cli, source):
    source += ["epochs=99", "callbacks=[early_stopping,model_checkpoint]", "method.min_epochs=1"]
    whole = cli.run("whole", *source)
    last = len(Path("whole/history.csv").read_text().split()) - 1
    assert last == whole["chosen"]["epoch"] + 5
    (saved,) = Path("whole/checkpoints").iterdir()
    weight = AlphaNet.load_from_checkpoint(saved).linear().weight
    assert torch.equal(weight, alphanet_pl.load("whole").weight)
    stop_after(last, *source, "hydra.run.dir=broken")
    cli.run("broken", *source)
    assert Path("broken/history.csv").read_text() == Path("whole/history.csv").read_text()


def test_averaged_weights_are_saved_as_they_were_validated(cli, source):
    ema = "+callbacks.ema={_target_:lightning.pytorch.callbacks.EMAWeightAveraging,decay:0.9}"
    metrics = cli.run("run", *source, "method.lr=0.02", ema, "trainer.profiler=simple")
    assert "training_step" in Path("run/fit-profile.txt").read_text()
    rows = Run.open(Path("run")).table("history.csv")
    found = {split: float(rows[-1][f"val_{split}"]) for split in ("few", "base")}
    assert found == {split: metrics["result"]["val"]["top1"][split] for split in found}


def test_a_run_folder_never_has_its_network_built(cli, source, toy):
    cli.run("run", *source, "+method.network._target_=torch.nn.Linear", "trainer.fast_dev_run=true")
    path = Path("run/metrics.json")
    named = '"os.mkdir", "_args_": ["marker"]'
    path.write_text(path.read_text().replace('"torch.nn.Linear"', named))
    with pytest.raises(InputError, match="network"):
        alphanet_pl.load("run").transfer(toy.head, **toy.parts)
    assert not Path("marker").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("trainer.precission=16", "Did you mean trainer.precision"),
        ("trainer.precision=bf16-true", "bf16-mixed"),
        ("trainer.limit_train_batches=1.5", "trainer.limit_train_batches=1.5"),
        ("trainer.logger=true", "logger=csv"),
        ("trainer.overfit_batches=2", "limit_train_batches"),
        ("+method.network._target_=no_such.Network", "no_such.Network cannot be loaded"),
        ("+method.network.units=3", "names no class"),
        ("+callbacks.a._target_=torch.nn.ReLU", "gives a ReLU"),
        ("+callbacks.a._target_=lightning.pytorch.callbacks.EarlyStopping", "monitor"),
        ("+logger._target_=no_such.Logger", "cannot be loaded"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(cli, override, cause):
    assert cause in cli.refusal(override, "hydra.run.dir=run")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("data.use_val=false", "no validation data"),
        ("callbacks.early_stopping.monitor=x", "val/few"),
        ("trainer.val_check_interval=99", "number of the training batches"),
        ("trainer.max_time=00:00:00:00", "before its first step"),
    ],
)
def test_a_setting_that_the_data_rules_out_gets_one_message(cli, source, override, cause):
    assert cause in cli.refusal(*source, "callbacks=early_stopping", override)


def test_lightnings_variables_neither_reach_a_job_nor_are_changed_by_it(toy, monkeypatch):
    usual = alphanet_pl.correct(toy.head, **toy.parts, epochs=2)
    monkeypatch.setenv("PL_TRAINER_MAX_STEPS", "1")
    monkeypatch.setenv("WORLD_SIZE", "1")
    assert torch.equal(alphanet_pl.correct(toy.head, **toy.parts, epochs=2).weight, usual.weight)
    assert os.environ["WORLD_SIZE"] == "1"


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None], ids=["ignored", "bypassed"])
def test_sigterm_stops_nothing_under_a_handler_that_ignores_it(toy, monkeypatch, handler):
    monkeypatch.setattr(
        AlphaNet, "on_train_epoch_start", lambda _: signal.raise_signal(signal.SIGTERM)
    )
    earlier = signal.signal(signal.SIGTERM, handler)
    try:
        assert alphanet_pl.correct(toy.head, **toy.parts, epochs=3).metrics["chosen"]["epoch"] == 3
    finally:
        assert signal.signal(signal.SIGTERM, earlier) == handler

"""Ordinary batches, the replaceable parts, and saving the model that was trained."""

import csv
import shutil
from functools import partial
from pathlib import Path

import jaxtyping
import pytest
import torch
from lightning import Callback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy, MulticlassCalibrationError
from torchmetrics.functional.classification import multiclass_calibration_error

import alphanet_pl
from alphanet_pl import AlphaNet, CachedFeatures, InputError
from alphanet_pl.alphanet.neighbours import cosine
from alphanet_pl.alphanet.network import unit_l1_norm
from alphanet_pl.alphanet.sampler import rho_sampler
from alphanet_pl.runs.folder import Run
from tests import own_code
from tests.alphanet.test_own_trainer import accuracy, data, fitted, pytestmark  # noqa: F401
from tests.runs.test_jobs import stop_after
from tests.toy import FEW, ROOT, Toy, classifier_bytes, classifiers, saved_linear

ECE = "+method.metrics.ece._target_=torchmetrics.classification.MulticlassCalibrationError"
PARTS = [
    "+method.neighbours._target_=tests.own_code.farthest",
    "+method.constraint._target_=tests.own_code.Tempered",
    "+method.sampler._target_=tests.own_code.growing_or_shrinking",
]


def loader(part, rows=slice(None)):
    features, labels = (torch.from_numpy(each)[rows] for each in part)
    return DataLoader(TensorDataset(features.double(), labels.int()), batch_size=16)


def plain_trainer(**options):
    import lightning

    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return lightning.Trainer(accelerator="cpu", enable_checkpointing=False, **quiet, **options)


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
@pytest.mark.parametrize("kind", [AlphaNet, own_code.Damped])
def test_an_ordinary_dataloader_trains_the_same_model_as_cached_scores(data, toy, kind):  # noqa: F811
    fast, plain, trainer = kind(data, lr=0.01), kind(data, lr=0.01), plain_trainer(max_epochs=1)
    expected = fitted(fast, data, max_epochs=1).callback_metrics
    trainer.fit(plain, loader(toy.parts["train"], data.draw_epoch(0)), loader(toy.parts["val"]))
    torch.testing.assert_close(trainer.callback_metrics, expected)
    torch.testing.assert_close(plain.linear().weight, fast.linear().weight, atol=1e-4, rtol=0)
    (tested,) = trainer.test(plain, loader(toy.parts["test"]), verbose=False)
    assert tested["test/overall"] == pytest.approx(accuracy(plain.linear(), toy.parts["test"]))


@pytest.mark.parametrize(
    "batch", [{"x": 1}, [torch.ones(2, 3), torch.ones(2).long()], [torch.ones(2, 8), torch.ones(2)]]
)
def test_another_kind_of_batch_is_refused(data, batch):  # noqa: F811
    with pytest.raises(InputError, match=r"Give \(features, labels\): samples × 8"):
        AlphaNet(data).training_step(batch, 1)


def test_the_papers_choices_are_parts_like_any_other(toy):
    usual = CachedFeatures(toy.head, **toy.parts, rho=2.0)
    stated = CachedFeatures(toy.head, **toy.parts, sampler=partial(rho_sampler, rho=2.0))
    first = AlphaNet(usual, metric="cosine")
    second = AlphaNet(stated, neighbours=cosine, constraint=lambda outputs: unit_l1_norm(outputs))
    fitted(first, usual), fitted(second, stated)
    assert torch.equal(first.linear().weight, second.linear().weight)


def test_a_samplers_epochs_are_trained_whole_whatever_their_length(toy):
    drawn = CachedFeatures(
        toy.head, **toy.parts, sampler=own_code.growing_or_shrinking, batch_size=16
    )
    seen, validated = [[] for _ in range(5)], []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen[trainer.current_epoch] += batch.labels.tolist()

        def on_validation_end(self, trainer, module):
            validated.append(len(seen[trainer.current_epoch]))

    options = {"max_epochs": 5, "num_sanity_val_steps": 0, "enable_checkpointing": False}
    fitted(AlphaNet(drawn), drawn, callbacks=[Watch()], **options)
    assert seen == [toy.parts["train"][1][drawn.draw_epoch(epoch)].tolist() for epoch in range(5)]
    assert validated == [len(labels) for labels in seen]
    assert len({-(-length // 16) for length in validated}) > 2


def test_a_checkpoint_loads_without_the_parts_but_trains_only_with_them(data):  # noqa: F811
    def parts():
        return {"neighbours": own_code.farthest, "constraint": own_code.Tempered()}

    module = AlphaNet(data, **parts(), metrics={"ece": MulticlassCalibrationError(12)})
    fitted(module, data).save_checkpoint("own.ckpt")
    assert module.constraint.temperature != 1
    for given in ({}, parts()):
        loaded = AlphaNet.load_from_checkpoint("own.ckpt", weights_only=True, **given)
        assert torch.equal(loaded.linear().weight, module.linear().weight)

    other = CachedFeatures(Toy(1).head, Toy(1).parts["train"])
    AlphaNet.load_from_checkpoint("own.ckpt", data=other, **parts())
    for name in parts():
        rest = {key: part for key, part in parts().items() if key != name}
        with pytest.raises(InputError, match=f"pass {name}= again"):
            AlphaNet.load_from_checkpoint("own.ckpt", data=other, **rest)
        with pytest.raises(InputError, match=f"pass {name}= again"):
            fitted(AlphaNet(data, **rest), data, "own.ckpt")
    with pytest.raises(InputError, match="pass constraint= again"):
        fitted(AlphaNet.load_from_checkpoint("own.ckpt"), data)


@pytest.mark.filterwarnings("ignore:The loaded checkpoint was produced with Lightning")
def test_the_stored_format_3_checkpoints_load_and_resume(cli):
    shutil.copytree(ROOT / "tests/fixtures/format_3", ".", dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/fixtures/format_1/bundle", "bundle")
    alone = AlphaNet.load_from_checkpoint("own_parts.ckpt")
    given = AlphaNet.load_from_checkpoint("own_parts.ckpt", constraint=own_code.Tempered())
    torch.testing.assert_close(alone.linear().weight, given.linear().weight)

    cli.run("interrupted", "data.features=bundle", "k=3", "epochs=8", "method.hidden=[4]")
    assert "Resuming after epoch 6." in Path("interrupted/run.log").read_text()
    assert "val.held_out" in Run.open(Path("interrupted")).details
    stored = saved_linear(ROOT / "tests/fixtures/format_1/run").weight
    torch.testing.assert_close(saved_linear("interrupted").weight, stored, atol=1e-4, rtol=0)


def test_a_metric_with_many_values_is_logged_by_part(data):  # noqa: F811
    module = AlphaNet(data, metrics={"recall": MulticlassAccuracy(12, average=None)})
    logged = fitted(module, data, max_epochs=1).callback_metrics
    recalls = [float(logged[f"val/recall_{row}"]) for row in FEW]
    assert 100 * sum(recalls) / 4 == pytest.approx(float(logged["val/balanced_accuracy_few"]))


def test_a_job_with_every_part_resumes_to_the_bit(cli, toy):
    source = [*toy.save("data"), "epochs=5", "batch_size=16", "trainer.checkpoint_seconds=0"]
    cli.run("whole", *source, *PARTS, ECE)
    stop_after(3, *source, *PARTS, ECE, "hydra.run.dir=broken")
    cli.run("broken", *source, *PARTS, ECE)
    assert "Resuming after epoch 3." in Path("broken/run.log").read_text()
    assert classifier_bytes("broken") == classifier_bytes("whole")
    assert Path("broken/history.csv").read_text() == Path("whole/history.csv").read_text()


def test_each_part_changes_a_job(toy):
    parts = {
        "neighbours": own_code.farthest,
        "constraint": own_code.Tempered,
        "sampler": own_code.growing_or_shrinking,
    }
    usual = alphanet_pl.correct(toy.head, **toy.parts, epochs=1).weight
    for name, part in parts.items():
        changed = alphanet_pl.correct(toy.head, **toy.parts, epochs=1, **{name: part}).weight
        assert not torch.equal(changed, usual)


def test_a_sweep_over_a_parts_argument_logs_the_users_metric(cli, toy):
    sampler = "+method.sampler._target_=alphanet_pl.alphanet.sampler.rho_sampler"
    source = [*toy.save("data"), "epochs=2", "trainer.check_val_every_n_epoch=2", "logger=csv"]
    cli("-m", *source, sampler, "rho=1,2", ECE, "+method.metrics.ece.n_bins=5", "hydra.sweep.dir=s")
    assert len(set(classifiers("s").values())) == 2
    features, labels = map(torch.from_numpy, toy.parts["val"])
    for folder in Path("s").glob("*rho*"):
        expected = multiclass_calibration_error(saved_linear(folder)(features), labels, 12, 5)
        first, last = Run.open(folder).table("history.csv")
        logged = csv.DictReader((folder / "csv/version_0/metrics.csv").read_text().splitlines())
        found = [last["val_ece"], *(row["val/ece"] for row in logged if row["val/ece"])]
        assert first["val_ece"] == ""
        assert list(map(float, found[:2])) == pytest.approx([float(expected)] * 2, abs=1e-5)


def test_correct_takes_a_part_by_name_and_transfer_never_loads_it(toy):
    options = {"epochs": 1, "sampler": own_code.growing_or_shrinking}
    fixed = alphanet_pl.correct(toy.head, **toy.parts, **options)
    fixed.metrics["settings"]["sampler"]["_target_"] = "no_such.sampler"
    assert torch.equal(fixed.transfer(toy.head, **toy.parts).weight, fixed.weight)
    fixed = alphanet_pl.correct(toy.head, **toy.parts, epochs=1, neighbours=own_code.farthest)
    with pytest.raises(InputError, match=r"trained with tests\.own_code\.farthest"):
        fixed.transfer(toy.head, **toy.parts)
    with pytest.raises(InputError, match="top level of a module"):
        alphanet_pl.correct(toy.head, **toy.parts, constraint=lambda outputs: outputs)


def test_a_subclass_that_overrides_the_update_saves_the_model_that_it_trained(cli, toy):
    module = "+method.module._target_=tests.own_code.Damped"
    metrics = cli.run("run", *toy.save("data"), "epochs=6", "method.lr=0.02", module)
    kept = Run.open(Path("run")).table("history.csv")[metrics["chosen"]["epoch"] - 1]
    layer = saved_linear("run")
    assert accuracy(layer, toy.parts["val"]) == pytest.approx(float(kept["val_overall"]))
    assert metrics["result"]["val"]["top1"]["few"] == pytest.approx(float(kept["val_few"]))
    assert (layer.bias.numpy() != toy.bias).nonzero()[0].tolist() == FEW


@pytest.mark.parametrize(
    ("name", "cause"),
    [("Squashed", "not linear in its scores"), ("Annealed", "not the model that was trained")],
)
def test_a_job_whose_head_would_not_be_the_trained_model_fails(cli, toy, name, cause):
    module = f"+method.module._target_=tests.own_code.{name}"
    assert cause in cli.refusal(*toy.save("data"), "epochs=2", module, "hydra.run.dir=run")
    assert not Path("run/classifier.safetensors").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"neighbours": "cosine"}, "metric="),
        ({"neighbours": lambda rare, base, k: torch.zeros(4, 2).long()}, r"shape \(4, 2\).* 4 × 5"),
        ({"neighbours": lambda rare, base, k: torch.full((4, k), 8)}, "8 to 8.* 8 base classes"),
        ({"neighbours": lambda rare, base, k: torch.zeros(4, k)}, "type torch.float32"),
        ({"neighbours": lambda rare, base, k: torch.cdist(rare, base).topk(k)}, "returned a topk"),
        ({"constraint": lambda outputs: outputs.sum(dim=1)}, r"constraint gives \(4,\)"),
        ({"constraint": 3}, "constraint fails"),
        ({"metrics": {"few": MulticlassAccuracy(12)}}, "another name"),
        ({"metrics": {"ece": nn.ReLU()}}, "torchmetrics.Metric"),
        ({"metrics": [MulticlassAccuracy(12)]}, "dict by name"),
        ({"sampler": rho_sampler}, "Give it to CachedFeatures"),
    ],
)
def test_a_bad_part_is_refused(data, arguments, cause):  # noqa: F811
    jaxtyping.config.update("jaxtyping_disable", True)  # as it is for users
    with pytest.raises(InputError, match=cause):
        AlphaNet(data, **arguments)


@pytest.mark.parametrize(
    ("rows", "cause"), [([], "shape"), ([True], "torch.bool"), ([-1], "-1"), (None, "NoneType")]
)
def test_a_samplers_bad_rows_are_refused(toy, rows, cause):
    with pytest.raises(InputError, match=f"sampler function returned .*{cause}"):
        CachedFeatures(toy.head, **toy.parts, sampler=lambda *_: rows).draw_epoch(0)

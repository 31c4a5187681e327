"""`extract`, `copy=False`, `processor=`, and the holders of data that need no other library."""

import pickle
import threading
import warnings

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import alphanet_pl
from alphanet_pl import InputError, correct, correct_model, extract
from tests.adapters.models.test_correct_model import SETS, SPLITS, Net, notes, toy_layer

NAMES = [f"kind {row}" for row in range(12)]
QUICK = {"method": "logit_adjust"}


def named_net():
    net = Net()
    net.config = type("Config", (), {"id2label": dict(enumerate(NAMES))})()
    return net


@pytest.fixture(scope="module")
def expected():
    return correct_model(Net(), **SETS, **QUICK)[1]


def test_what_extract_returns_goes_into_correct_with_its_names(expected, tmp_path):
    model = named_net()
    model.lock = threading.Lock()
    extracted = pickle.loads(pickle.dumps(tuple(extract(model, **SETS))))
    assert all(each.training for each in model.modules())
    fixed = correct(*extracted, **QUICK)
    assert fixed.metrics["fingerprint"] == expected.metrics["fingerprint"]
    fixed.save(tmp_path / "run")
    assert "kind 11" in (tmp_path / "run/per_class.csv").read_text()
    assert len(alphanet_pl.CachedFeatures(*extracted).classes) == 12


def test_groups_and_warnings_follow_the_samples_and_not_the_head():
    (x, y), (val_x, val_y) = SPLITS["train"], SPLITS["val"]
    leaky = torch.cat([val_x, x[::40]]), torch.cat([val_y, y[::40]])
    with pytest.warns(alphanet_pl.CorrectionWarning) as caught:
        extracted = extract(Net(), (x, y), leaky, groups=np.arange(len(leaky[1])) // 2)
    head, train, (features, labels), _ = pickle.loads(pickle.dumps(extracted))
    assert type(labels.max()) is np.int64

    def read(val):
        seen = []
        with warnings.catch_warnings(action="ignore"):
            fixed = correct(head, train, val, method=lambda p: seen.append(p.val.groups) or p.head)
        return seen[0] is not None, str(caught[0].message) in fixed.metrics["warnings"]

    assert read((features, labels)) == (True, True)
    assert read((features[::-1], labels[::-1])) == (False, False)


def test_out_writes_a_bundle_for_the_command_line(cli, expected, tmp_path):
    extract(named_net(), **SETS, out=tmp_path / "bundle")
    metrics = cli.run("run", f"data.features={tmp_path}/bundle", "method=logit_adjust")
    assert metrics["result"] == expected.metrics["result"]
    assert "kind 11" in (tmp_path / "bundle/bundle.json").read_text()
    with pytest.raises(InputError, match="exists and is left as it is"):
        extract(None, out=tmp_path / "bundle")


def test_in_place_keeps_the_models_own_parameters(expected):
    model = Net()
    model.lock, bias = threading.Lock(), model.fc.bias
    new, fixed = correct_model(model, **SETS, copy=False, **QUICK)
    assert new is model
    assert model.fc.bias is bias
    assert torch.equal(bias, expected.bias)
    assert fixed.metrics["result"] == expected.metrics["result"]


def test_a_failure_in_place_leaves_the_model_as_it_was_and_comes_before_the_work():
    calls = []
    model = Net(lambda net, x: calls.append(len(x)) or net.fc(x + net.fc.weight[1] / 9))
    with pytest.raises(InputError, match="in another way too"):
        correct_model(model, **SETS, copy=False)
    assert torch.equal(model.fc.weight, toy_layer().weight)
    assert model.training
    assert len(calls) <= 3


def as_text(row):
    return " ".join(map(repr, row.tolist()))


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x, y),
        lambda x, y: (np.array(x), torch.tensor(y)),
        lambda x, y: (pd.Series(x, range(len(x))[::-1]), pd.Series(y, range(len(x))[::-1])),
        lambda x, y: pd.DataFrame({"id": x[::-1], "text": x, "label": y}),
        lambda x, y: DataLoader([*zip(x, y, strict=True)], 50, shuffle=True),
    ],
    ids=["lists", "arrays", "series", "frame", "loader"],
)
def test_raw_inputs_go_through_the_processor(expected, form):
    parts = {part: form([*map(as_text, x)], y.tolist()) for part, (x, y) in SPLITS.items()}
    parse = {"processor": lambda text: torch.tensor([*map(float, text.split())])}
    _, fixed = correct_model(Net(), **parts, **parse, **QUICK)
    assert fixed.metrics["fingerprint"] == expected.metrics["fingerprint"]


class Data(lightning.LightningDataModule):
    setups = ()

    def setup(self, stage):
        self.setups += (stage,)
        self.sets = getattr(self, "sets", {}) | {
            part: [(4 * x, y) for x, y in SETS[part]]
            for part in (("test",) if stage == "test" else ("train", "val"))
        }

    def train_dataloader(self):
        return DataLoader(self.sets["train"], 50, shuffle=True, drop_last=True)

    def val_dataloader(self):
        return [DataLoader(self.sets["val"], 50)]

    def test_dataloader(self):
        return DataLoader(self.sets["test"], 50)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] / 4, batch[1]


@pytest.mark.parametrize("is_set_up", [False, True])
def test_a_data_module_gives_all_parts_and_is_not_split_again(expected, is_set_up):
    module = Data()
    if is_set_up:
        module.setup("fit")
    _, fixed = correct_model(Net(), module, **QUICK)
    assert fixed.metrics["fingerprint"] == expected.metrics["fingerprint"]
    assert ("set up anew" in notes(fixed)) != is_set_up
    assert module.setups == ("fit",) * is_set_up


def test_a_dict_gives_its_parts_and_names_the_rest(expected):
    splits = {"train": SETS["train"], "dev": SETS["val"], "test": SETS["val"], "extra": None}
    _, fixed = correct_model(Net(), splits, test=SETS["test"], **QUICK)
    assert fixed.metrics["fingerprint"] == expected.metrics["fingerprint"]
    assert "not used: 'extra'" in notes(fixed)


@pytest.mark.parametrize("noise", [0, 0.2])
def test_a_bias_is_folded_into_a_constant_feature_and_any_cost_is_stated(noise):
    generator, layer = torch.Generator().manual_seed(0), nn.Linear(9, 12, bias=False)
    layer.weight.data = nn.functional.pad(toy_layer().weight.data, (0, 1))
    parts = {
        part: (torch.cat([x, 1 + noise * torch.randn(len(x), 1, generator=generator)], 1), y)
        for part, (x, y) in SPLITS.items()
    }

    def method(problem):
        return alphanet_pl.Head(3 * problem.head.weight, 3 * toy_layer().bias.data)

    new, fixed = correct_model(layer, **parts, method=method)
    hits = new(parts["test"][0]).argmax(dim=1) == parts["test"][1]
    assert new.bias is None
    assert fixed.metrics["result"]["test"]["top1"]["overall"] == pytest.approx(
        100 * hits.double().mean()
    )
    assert ("With a bias of its own" in notes(fixed)) == bool(noise)
    assert torch.equal(correct(*extract(layer, **parts), method=method).weight, new.weight)


def test_after_a_layer_norm_the_fold_is_exact_with_fewer_samples_than_features():
    torch.manual_seed(0)
    model = nn.Sequential(nn.LayerNorm(200), nn.Linear(200, 3, bias=False))
    nn.init.uniform_(model[0].bias), nn.init.uniform_(model[0].weight, 0.5, 2)
    inputs, bias = torch.randn(60, 200), torch.tensor([0.0, 3, -2])
    train = inputs[:30], model(inputs[:30]).argmax(dim=1)
    new, _ = correct_model(model, train, method=lambda p: alphanet_pl.Head(p.head.weight, bias))
    torch.testing.assert_close(new(inputs), model(inputs) + bias, atol=1e-4, rtol=0)


def test_descriptions_and_pools_go_through_the_model():
    def embed(text):
        return (
            means[NAMES.index(text)] if text in NAMES else torch.tensor([*map(float, text.split())])
        )

    (inputs, labels), pool = SPLITS["train"], SPLITS["test"][0]
    means = [inputs[labels == row].mean(dim=0) for row in range(12)]
    parts = {part: ([*map(as_text, x)], y) for part, (x, y) in SPLITS.items()}
    seen = []

    def method(problem):
        seen.append(problem.descriptions)
        return problem.head

    options = {"processor": embed, "descriptions": {3: "kind 3", "kind 7": "kind 7"}}
    _, fixed = correct_model(named_net(), **parts, **options, method=method)
    correct(*extract(named_net(), **parts, **options), method=method)
    for described in seen:
        assert described.labels.tolist() == [3, 7]
        rows = described.features.rows(torch.arange(2))
        torch.testing.assert_close(rows, torch.stack([means[3], means[7]]))

    rows = pickle.loads(pickle.dumps(fixed)).suggest(pool, 9).tolist()
    texts = [*map(as_text, pool)]
    for form in (texts, DataLoader(texts, 50, shuffle=True), [{"text": each} for each in texts]):
        assert fixed.suggest(form, 9).tolist() == rows
    with pytest.raises(InputError, match="as processor="):
        correct_model(Net(), **SETS, descriptions="names")


def test_a_pool_of_the_models_own_inputs_is_not_taken_for_features():
    model = Net(lambda net, x: net.fc(x.flip(1)))
    _, fixed = correct_model(model, **{p: (x.flip(1), y) for p, (x, y) in SPLITS.items()}, **QUICK)
    pool = SPLITS["test"][0]
    rows = pickle.loads(pickle.dumps(fixed)).suggest(pool, 9).tolist()
    inputs = pool.flip(1)
    for form in (
        inputs,
        DataLoader(TensorDataset(inputs), 50),
        TensorDataset(inputs, SPLITS["test"][1]),
    ):
        assert fixed.suggest(form, 9).tolist() == rows


def test_sigmoids_with_one_label_a_sample_are_refused_or_warned_of():
    with pytest.raises(InputError, match="ends in a sigmoid"):
        correct_model(nn.Sequential(Net(), nn.Sigmoid()), **SETS)
    with pytest.warns(alphanet_pl.CorrectionWarning, match="BCEWithLogitsLoss"):
        extract(Net(loss=nn.BCEWithLogitsLoss()), **SETS)

import copy
import tempfile
import threading
from collections import OrderedDict

import lightning
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset

import alphanet_pl
from alphanet_pl import InputError, correct, correct_model
from tests.toy import Toy

TOY = Toy()
SPLITS = {part: tuple(map(torch.from_numpy, pair)) for part, pair in TOY.parts.items()}
SETS = {part: TensorDataset(*pair) for part, pair in SPLITS.items()}
QUICK = {"method": "blend"}


def toy_layer(bias=True):
    layer = nn.Linear(8, 12, bias)
    values = {"weight": TOY.weight, "bias": TOY.bias}
    layer.load_state_dict({key: torch.from_numpy(values[key]) for key in layer.state_dict()})
    return layer


class Net(nn.Module):
    """The toy's head after layers that differ in training, with any forward."""

    def __init__(self, forward=lambda net, x: net.fc(net.body(x)), fc=None, **others):
        super().__init__()
        self.fc = fc or toy_layer()
        self.body = nn.Sequential(nn.BatchNorm1d(8, eps=1e-12), nn.Dropout())
        self.others, self.run = nn.ModuleDict(others), forward

    def forward(self, x):
        return self.run(self, x)


def accuracy(scores, labels):
    return pytest.approx(100 * float((scores.argmax(dim=1) == labels).double().mean()), abs=0.01)


def reported(fixed, side="result"):
    return fixed.metrics[side]["test"]["top1"]["overall"]


def notes(fixed):
    return " ".join(fixed.metrics["notes"] + fixed.metrics["warnings"])


@pytest.fixture(scope="module")
def expected():
    return correct(TOY.head, **TOY.parts, **QUICK)


def test_the_copy_is_corrected_and_the_users_model_is_as_it_was():
    model, calls = Net(), []
    model.body[1].eval()
    model.fc.weight.requires_grad_(False)
    model.body.register_forward_hook(lambda *_: calls.append(1))
    loader = DataLoader(SETS["train"], 32, shuffle=True, generator=torch.Generator())

    def state():
        modules = [
            (m.training, [*m._forward_hooks], [*m._forward_pre_hooks]) for m in model.modules()
        ]
        generators = (torch.get_rng_state(), loader.generator.get_state())
        return modules, [each.tolist() for each in (*model.state_dict().values(), *generators)]

    before = state()
    new, fixed = correct_model(model, loader, SETS["val"], SETS["test"])
    assert state() == before
    assert fixed.metrics["method"] == "stack"
    assert reported(fixed) == accuracy(new(SPLITS["test"][0]), SPLITS["test"][1])
    assert reported(fixed) > reported(fixed, "baseline")
    assert new.state_dict().keys() == model.state_dict().keys()
    assert not any(each.training for each in new.modules())
    assert not new.fc._forward_hooks


class Balanced(data.Sampler):
    def __init__(self, labels):
        self.weights, self.generator = 1 / labels.bincount()[labels], torch.Generator()

    def __iter__(self):
        return iter(torch.multinomial(self.weights, 300, True, generator=self.generator))


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(SETS["train"])


class OnDevice:
    def __init__(self, loader):
        self.loader = loader

    def __iter__(self):
        return ((x.to("cpu"), y) for x, y in self.loader)


X, Y = SPLITS["train"]
BALANCED = Balanced(Y)
LOADERS = {
    "shuffled": lambda: DataLoader(SETS["train"], 64, shuffle=True, drop_last=True),
    "single samples": lambda: DataLoader(SETS["train"], 559),
    "weighted": lambda: DataLoader(
        SETS["train"], 64, sampler=data.WeightedRandomSampler(BALANCED.weights, 99)
    ),
    "own sampler": lambda: DataLoader(SETS["train"], 64, sampler=BALANCED),
    "wrapped": lambda: OnDevice(DataLoader(SETS["train"], 64, sampler=BALANCED)),
    "own batches": lambda: DataLoader(SETS["train"], batch_sampler=[[0, 1] * 50, [2, 2]]),
    "distributed": lambda: DataLoader(
        SETS["train"], 64, sampler=data.DistributedSampler(SETS["train"], 4, 1)
    ),
    "subset": lambda: DataLoader(
        SETS["train"] + SETS["test"], 64, sampler=data.SubsetRandomSampler(range(len(Y)))
    ),
    "stream": lambda: DataLoader(Stream(), 64, drop_last=True),
    "generator": lambda: (batch for batch in DataLoader(SETS["train"], 64)),
    "arrays": lambda: (X.double().numpy(), Y.tolist()),
    "samples": lambda: [{"x": x.tolist(), "label": int(y), "id": "a"} for x, y in SETS["train"]],
    "other keys": lambda: [{"image": X, "targets": Y}],
    "with an index": lambda: TensorDataset(X, Y, torch.arange(len(Y))),
    "one-hot": lambda: TensorDataset(X, nn.functional.one_hot(Y).float()),
}


@pytest.mark.parametrize("name", LOADERS)
def test_each_sample_is_read_once(expected, name):
    _, fixed = correct_model(Net(), LOADERS[name](), SETS["val"], SETS["test"], **QUICK)
    assert fixed.metrics["fingerprint"] == expected.metrics["fingerprint"]
    assert ("distort" in notes(fixed)) == (
        name in ("weighted", "own sampler", "wrapped", "own batches")
    )
    assert torch.equal(BALANCED.generator.get_state(), torch.Generator().get_state())


def test_a_sampler_that_cannot_be_bypassed_is_warned_of():
    class Prefetching(DataLoader):
        def __iter__(self):
            return iter([*super().__iter__()])

    train = Prefetching(SETS["train"], 64, sampler=data.WeightedRandomSampler(BALANCED.weights, 99))
    with pytest.warns(alphanet_pl.CorrectionWarning, match="cannot be bypassed"):
        alphanet_pl.extract(Net(), train)


def test_features_spill_to_a_file_that_leaves_no_trace(expected, tmp_path, monkeypatch):
    opened, original = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda: opened.append(1) or original(dir=tmp_path)
    )
    _, fixed = correct_model(Net(), **SETS, memory_gb=8000 / 2**30, **QUICK)
    assert (len(opened), [*tmp_path.iterdir()]) == (2, [])
    assert torch.equal(fixed.weight, expected.weight)


def convolution():
    layer = nn.Conv2d(8, 12, 1)
    layer.load_state_dict({"weight": toy_layer().weight[..., None, None], "bias": toy_layer().bias})
    return layer


def tied():
    net = Net(lambda net, x: net.fc(x + net.others.table.weight[0] / 99), table=nn.Embedding(12, 8))
    net.others.table.weight = net.fc.weight
    return net


def last_token(net, x):
    places = (x[:, 0] > 0).long() + 1
    tokens = torch.where(
        torch.arange(3, device=x.device)[:, None] == places[:, None, None],
        x[:, None],
        x[:, None] / 3,
    )
    return net.fc(tokens)[torch.arange(len(x)), places].log_softmax(dim=1)


def with_features(net, x):
    features = net.others.embed(x)
    return net.fc(features), features


def identity():
    layer = nn.Linear(8, 8)
    layer.load_state_dict({"weight": torch.eye(8), "bias": torch.zeros(8)})
    return layer


MODELS = {
    "a layer alone": toy_layer,
    "log-softmax": lambda: nn.Sequential(Net(), nn.LogSoftmax(dim=1)),
    "softmax": lambda: nn.Sequential(Net(), nn.Softmax(dim=1)),
    "scaled": lambda: Net(lambda net, x: 30 * net.fc(x)),
    "scaled log-softmax": lambda: Net(lambda net, x: (net.fc(x) / 0.07).log_softmax(dim=1)),
    "scaled softmax": lambda: Net(lambda net, x: (2.5 * net.fc(x)).softmax(dim=1)),
    "no bias": lambda: Net(fc=toy_layer(bias=False)),
    "convolution": lambda: Net(
        lambda net, x: net.fc(torch.stack([x - 1, x + 1], 2)[..., None]).mean((2, 3)), convolution()
    ),
    "last token": lambda: Net(last_token),
    "masked mean": lambda: Net(
        lambda net, x: (net.fc(torch.stack([x, -x, x], 1)) * torch.tensor([[0.5], [0], [0.5]])).sum(
            1
        )
    ),
    "tokens first": lambda: Net(lambda net, x: net.fc(torch.stack([x / 2, x]))[-1]),
    "two views": lambda: Net(lambda net, x: (net.fc(x * 0.9) + net.fc(input=x)) / 2),
    "features too": lambda: Net(with_features, embed=identity()),
    "later layer": lambda: Net(
        lambda net, x: {"logits": net.fc(x), "other": net.others.aux(x)}, aux=nn.Linear(8, 12)
    ),
    "tied": tied,
    "parametrised": lambda: Net(fc=parametrizations.weight_norm(toy_layer())),
    "pruned": lambda: Net(fc=prune.l1_unstructured(toy_layer(), "weight", 0.1)),
    "double": lambda: Net().double(),
    "DataParallel": lambda: nn.DataParallel(Net()),
    "compiled": lambda: torch.compile(Net(), backend="eager"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_returned_model_gives_what_was_reported(name):
    model = MODELS[name]()
    new, fixed = correct_model(model, **SETS, **QUICK)
    features, labels = SPLITS["test"]
    for side, each in (("baseline", model.eval()), ("result", new)):
        result = each(features.to(next(each.parameters()).dtype))
        result = result["logits"] if isinstance(result, dict) else result
        assert reported(fixed, side) == accuracy(
            result[0] if name == "features too" else result, labels
        )
    assert reported(fixed) != reported(fixed, "baseline")
    assert type(new) is type(model)
    assert ("state_dicts differ" in notes(fixed)) == (name in ("tied", "parametrised", "pruned"))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_reports_the_rounded_head(dtype):
    new, fixed = correct_model(Net().to(dtype), **SETS, **QUICK)
    assert new.fc.weight.dtype == dtype
    assert torch.equal(new.fc.weight.float(), fixed.weight)
    assert fixed.linear()(SPLITS["test"][0].to(dtype)).dtype == fixed.linear().weight.dtype == dtype
    features, labels = SPLITS["test"]
    assert reported(fixed) == accuracy(fixed.linear()(new.body(features.to(dtype)).float()), labels)


def test_the_kept_token_is_found_even_where_others_score_the_same():
    def forward(net, x):
        twin = x * torch.tensor([1] * 7 + [-1])
        return net.fc(torch.stack([twin, x, twin], dim=1))[:, 1]

    model = Net(forward)
    model.fc.weight.data[:, 7] = 0
    _, fixed = correct_model(model, **SETS, **QUICK)
    assert torch.equal(fixed.weight, correct(model.fc, **SPLITS, **QUICK).weight)


@pytest.mark.parametrize("link", [nn.Identity(), nn.Sigmoid()])
def test_one_logit_stays_one_logit(link):
    toy, layer = Toy(counts=(300, 10), width=2, each=50), nn.Linear(2, 1)
    layer.weight.data, layer.bias.data = (torch.from_numpy(np.diff(a, axis=0)) for a in toy.head)
    parts = {part: (x, y[:, None].astype(np.float32)) for part, (x, y) in toy.parts.items()}
    model = nn.Sequential(layer, link, nn.Flatten(0))
    new, fixed = correct_model(model, **parts, method="logit_adjust", tau=1)
    test = torch.from_numpy(parts["test"][0])
    assert not torch.equal(new(test), model(test))
    np.testing.assert_allclose(
        new[0](test).sigmoid().detach()[:, 0], fixed.predict_proba(test)[:, 1], atol=1e-5
    )


class Lit(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = Net()

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch["x"]), batch["y"])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


class LitWithForward(Lit):
    def forward(self, batch):
        return self.net(batch["x"])

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch | {"x": batch["x"] / 4}


def test_a_lightning_module_with_its_trainer_and_its_batch_hook(expected):
    module = LitWithForward()
    module.trainer = trainer = object.__new__(lightning.Trainer)
    trainer.lock = threading.Lock()
    parts = {part: [{"x": x * 4, "y": y}] for part, (x, y) in SPLITS.items()}
    new, fixed = correct_model(module, **parts, **QUICK)
    assert torch.equal(new.net.fc.weight, expected.weight)
    assert "The head is the layer 'net.fc'." in notes(fixed)
    assert module.trainer is trainer


@pytest.mark.parametrize(
    "option",
    [{"class_prior": np.arange(1, 13) / 78}, {"class_weight": {11: 9}}, {"min_recall": {11: 1}}],
)
def test_business_rules_end_up_in_the_models_biases(option):
    plain = {"method": "logit_adjust"}
    new, fixed = correct_model(Net(), **SETS, **plain, **option)
    assert torch.equal(new.fc.bias, correct(TOY.head, **TOY.parts, **plain, **option).bias)
    assert not torch.equal(new.fc.bias, correct(TOY.head, **TOY.parts, **plain).bias)
    assert reported(fixed) == accuracy(new(SPLITS["test"][0]), SPLITS["test"][1])


def test_decision_rules_take_the_heads_features():
    new, fixed = correct_model(Net(), **SETS, method="logit_adjust")
    inputs, labels = SPLITS["test"]
    sets = fixed.prediction_sets(coverage=0.9).predict(new.body(inputs).detach())
    assert sets[np.arange(len(labels)), labels].mean() > 0.8


def two_heads():
    return Net(lambda net, x: (net.fc(x), net.others.aux(x)), aux=nn.Linear(8, 12))


def test_the_head_and_the_batches_form_can_be_stated(expected):
    parts = {part: [{"a": y, "b": x}] for part, (x, y) in SPLITS.items()}
    options = {"head": "module.fc", "unpack": lambda batch: (batch["b"], batch["a"]), **QUICK}
    new, _ = correct_model(nn.DataParallel(two_heads()), **parts, **options)
    assert torch.equal(new.module.fc.weight, expected.weight)


def test_the_callers_modes_change_nothing(expected):
    model = Net()
    with torch.autocast("cpu"), torch.inference_mode(), torch.device("meta"):
        new, _ = correct_model(model, **SETS, **QUICK)
    assert torch.equal(new.fc.weight, expected.weight)
    assert not any(each.is_inference() for each in new.parameters())


class Cosine(nn.Linear):
    def forward(self, x):
        return super().forward(nn.functional.normalize(x))


def patched():
    net = Net()
    net.forward = lambda x: Net.forward(net, x)
    return net


def uncopyable():
    net = Net()
    net.lock = threading.Lock()
    return net


SHARED = {"train": DataLoader(SETS["train"], sampler=BALANCED), "val": DataLoader(SETS["train"])}
REFUSALS = [
    (Net(lambda net, x: -net.fc(x)), {}, r"'fc', which was taken.*multiplies its scores by -1"),
    (Net(lambda net, x: net.fc(x) + torch.arange(12)), {}, "adds a number"),
    (nn.Sequential(OrderedDict(fc=toy_layer(), last=nn.ReLU())), {}, r"last \(ReLU\) ran after"),
    (Net(lambda net, x: net.fc(x) * (1 + (len(x) < 64))), {}, "multiplies its scores by 2"),
    (Net(lambda net, x: net.fc(torch.stack([x, -x], 1)).amax(1)), {}, "forward changes its scores"),
    (Net(lambda net, x: net.fc(x).argmax(1)), {}, "no tensor of scores"),
    (Net(lambda net, x: net.fc(x + net.fc.weight[1] / 9)), {}, "in another way too"),
    (Net(lambda net, x: net.fc(x.log())), {}, "not finite"),
    (Net(fc=Cosine(8, 12)), {}, "this Cosine, or a hook on it, computes something else"),
    (Net(lambda net, x: x @ net.fc.weight.T), {}, "No nn.Linear"),
    (two_heads(), {}, "'fc', 'others.aux'.*head=NAME"),
    (Net(), {"head": "body"}, "is a Sequential.*last are: fc"),
    (Net(), {"head": "classifier"}, "not in the model"),
    (Lit(), {}, "has no forward"),
    (patched(), {}, "replaced by a function"),
    (uncopyable(), {}, "cannot be copied"),
    (TOY.head, {}, "not an nn.Module"),
    (Net(), {"train": [{"x": X, "answer": Y}]}, "has x, answer.*unpack="),
    (Net(), {"train": [(X, torch.rand(len(Y), 12))]}, "mixup"),
    (Net(), {"train": []}, "train gave no batch"),
    (Net(), {"train": None, "val": None}, "Give a DataLoader"),
    (Net(), {"train": (X, Y[1:])}, "559 labels for 560"),
    (Net(), {"train": [(X[:2], 0), (X[:3], 1)]}, "collate_fn"),
    (Net(), {"train": (X, Y + 1000)}, "out of range.*The head is the layer 'fc'"),
    (Net(), {"test": (X[:, :3], Y)}, "failed when given a batch as one argument"),
    (Net(), SHARED, "Give each split a Subset"),
]


@pytest.mark.parametrize(("model", "options", "cause"), REFUSALS, ids=[r[2][:20] for r in REFUSALS])
def test_what_cannot_work_says_why(model, options, cause):
    with pytest.raises(InputError, match=cause):
        correct_model(model, **SETS | QUICK | options)


COUNTS, NAMES = (60, 40, 25, 8, 5), ["oak", "ash", "elm", "yew", "fir"]


def generated(make):
    generator = torch.Generator().manual_seed(0)
    sizes = {"train": torch.tensor(COUNTS), "val": 8, "test": 12}
    labels = {part: torch.arange(5).repeat_interleave(size) for part, size in sizes.items()}
    return {part: (make(each, generator), each) for part, each in labels.items()}


def images(labels, generator):
    patterns = torch.randn(5, 3, 1, 1, generator=torch.Generator().manual_seed(1))
    noise = torch.randn(len(labels), 3, 1, 1, generator=generator) / 2
    return patterns[labels] + noise + torch.randn(len(labels), 3, 32, 32, generator=generator)


def tokens(labels, generator):
    ids = 1 + 4 * labels[:, None] + torch.randint(9, (len(labels), 8), generator=generator)
    mask = torch.arange(8) < torch.randint(4, 9, (len(labels), 1), generator=generator)
    return {"input_ids": ids * mask, "attention_mask": mask.long()}


def scores_of(model, inputs):
    result = model(**inputs) if isinstance(inputs, dict) else model(inputs)
    return getattr(result, "logits", result)


def trained(model, inputs, labels):
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(12):
        optimizer.zero_grad()
        nn.functional.cross_entropy(scores_of(model, inputs), labels).backward()
        optimizer.step()
    return model


def library_model(name):
    torch.manual_seed(0)
    if name == "torchvision":
        from torchvision.models import resnet

        return resnet.ResNet(resnet.BasicBlock, [1, 1, 1, 1], num_classes=5)
    if name.startswith("timm"):
        import timm

        if name == "timm convolution":
            return timm.create_model("dla46_c", num_classes=5)
        small = {"img_size": 32, "embed_dim": 24, "depth": 1}
        return timm.create_model("vit_tiny_patch16_224", num_classes=5, **small)
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"id2label": dict(enumerate(NAMES))}
    if name == "vit":
        config = transformers.ViTConfig(image_size=32, intermediate_size=16, **sizes)
        return transformers.ViTForImageClassification(config)
    sizes |= {"vocab_size": 30, "pad_token_id": 0, "bos_token_id": 0, "eos_token_id": 0}
    if name == "gpt2":
        return transformers.GPT2ForSequenceClassification(transformers.GPT2Config(**sizes))
    config = transformers.BertConfig(intermediate_size=16, **sizes)
    return transformers.BertForSequenceClassification(config)


@pytest.mark.vision
@pytest.mark.parametrize("name", ["torchvision", "timm", "timm convolution", "bert", "vit", "gpt2"])
def test_library_models_give_the_reported_accuracy(name, tmp_path):
    parts = generated(tokens if name in ("bert", "gpt2") else images)
    if name == "vit":
        parts = {part: ({"pixel_values": x}, y) for part, (x, y) in parts.items()}
    model = trained(library_model(name), *parts["train"])
    loaders = {}
    for part, (inputs, labels) in parts.items():
        samples = (
            data.StackDataset(**inputs, labels=labels)
            if isinstance(inputs, dict)
            else TensorDataset(inputs, labels)
        )
        loaders[part] = DataLoader(samples, 32, shuffle=True)
    original = copy.deepcopy(model.state_dict())
    new, fixed = correct_model(model, **loaders)

    inputs, labels = parts["test"]
    torch.testing.assert_close(model.state_dict(), original, rtol=0, atol=0)
    assert reported(fixed) == accuracy(scores_of(new, inputs), labels)
    assert reported(fixed, "baseline") == accuracy(scores_of(model.eval(), inputs), labels)
    assert not torch.equal(scores_of(new, inputs).argmax(1), scores_of(model, inputs).argmax(1))
    if hasattr(new, "save_pretrained"):
        new.save_pretrained(tmp_path / "model")
        loaded = type(new).from_pretrained(tmp_path / "model")
        assert reported(fixed) == accuracy(scores_of(loaded, inputs), labels)
        fixed.save(tmp_path / "run")
        assert "yew" in (tmp_path / "run/per_class.csv").read_text()

"""Models that gain and lose classes, have no training data, or end in a cosine head."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from alphanet_pl import CorrectionWarning, InputError, correct, correct_model, extract
from tests.adapters.models.test_correct_model import (
    SPLITS,
    Net,
    accuracy,
    generated,
    images,
    reported,
    toy_layer,
    trained,
)
from tests.test_docs import blocks
from tests.toy import ROOT

QUICK = {"method": "logit_adjust"}
NAMES = [f"kind {row}" for row in range(12)]
X, Y = SPLITS["test"]


def net_of_ten(forward=lambda net, x: net.fc(x).view(-1, net.num_classes), **others):
    layer = nn.Linear(8, 10)
    layer.load_state_dict({key: each[:10] for key, each in toy_layer().state_dict().items()})
    net = Net(forward, layer, **others)
    net.num_classes = 10
    net.config = type("Config", (), {})()
    net.config.id2label = dict(enumerate(NAMES[:10]))
    return net


def test_the_returned_model_has_the_new_classes_and_the_users_keeps_the_old():
    model = net_of_ten()
    splits = {split: (x, np.array(NAMES)[y]) for split, (x, y) in SPLITS.items()}
    changes = {"new_classes": "add", "class_map": {"kind 1": "kind 0", "kind 2": None}}
    new, fixed = correct_model(model, **splits, **changes, **QUICK)
    names = [NAMES[0], *NAMES[3:]]
    assert fixed.classes == [*new.config.id2label.values()] == [*new.config.label2id] == names
    assert (model.config.id2label[1], model.fc.out_features) == ("kind 1", 10)
    labels = torch.where(Y < 2, 0, Y - 2)
    assert reported(fixed) == accuracy(new(X[Y != 2]), labels[Y != 2])


def test_a_kept_subset_resizes_the_layer_and_warns_of_another_head():
    kept = [0, 3, 9]
    splits = {split: (x[y < 10], y[y < 10]) for split, (x, y) in SPLITS.items()}
    with pytest.warns(CorrectionWarning, match="others.aux also scores"):
        new, fixed = correct_model(
            net_of_ten(aux=nn.Linear(8, 10)), **splits, keep_classes=kept, **QUICK
        )
    assert (new.fc.out_features, new.num_classes, fixed.classes) == (3, 3, kept)
    rows = torch.isin(Y, torch.tensor(kept))
    assert reported(fixed) == accuracy(
        new(X[rows]), torch.searchsorted(torch.tensor(kept), Y[rows])
    )


def test_a_model_that_cannot_be_resized_is_refused_and_restored():
    model = net_of_ten(lambda net, x: net.fc(x).view(len(x), 10))
    with pytest.raises(InputError, match="its size"):
        correct_model(model, **SPLITS, new_classes="add", copy=False, **QUICK)
    assert (model(X).shape[1], model.num_classes, len(model.config.id2label)) == (10, 10, 10)


class Named(torch.utils.data.TensorDataset):
    classes = NAMES


@pytest.mark.parametrize("new_classes", [None, "add"])
@pytest.mark.filterwarnings("ignore::alphanet_pl.CorrectionWarning")
def test_extract_gives_the_same_result_when_the_head_lacks_classes(new_classes, tmp_path):
    splits = {split: Named(*pair) for split, pair in SPLITS.items()}
    options = {"new_classes": new_classes}
    new, live = correct_model(net_of_ten(), **splits, **options, **QUICK)
    extraction = extract(net_of_ten(), **splits, **options)
    cached = correct(*extraction, **options, **QUICK)
    assert extraction.test[1].tolist() == Y.tolist()
    assert reported(cached) == reported(live) == accuracy(new(X), Y)
    cached.save(tmp_path / "run")
    assert ("kind 11" in (tmp_path / "run/per_class.csv").read_text()) == bool(new_classes)


@pytest.mark.parametrize("counts", [None, SPLITS["train"][1].bincount()])
def test_validation_data_alone_is_enough(counts):
    splits = None, SPLITS["val"], SPLITS["test"]
    new, fixed = correct_model(Net(), *splits, counts=counts)
    assert reported(fixed) == accuracy(new(X), Y)
    assert reported(fixed) > reported(fixed, "baseline")
    cached = correct(*extract(Net(), *splits), counts=counts, method="stack")
    assert reported(cached) == reported(fixed)


class CosineHead(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight, self.scale = toy_layer().weight, 16.0

    def forward(self, x):
        return self.scale * functional.normalize(x) @ functional.normalize(self.weight).T


def test_the_manuals_recipe_for_a_cosine_head():
    model = Net(fc=CosineHead()).eval()
    before = model(X)
    with pytest.raises(InputError, match="cosine head"):
        correct_model(model, **SPLITS)
    (recipe,) = (b for b in blocks(ROOT / "docs/hugging-face.md", "python") if "Cosine" in b)
    names = {"model": model, **SPLITS}
    exec(recipe, names)
    torch.testing.assert_close(model(X), before)
    assert reported(names["fixed"]) == accuracy(names["new_model"](X), Y)
    model.load_state_dict(names["new_model"].state_dict())
    assert reported(names["fixed"]) == accuracy(model(X), Y)


@pytest.mark.vision
@pytest.mark.filterwarnings("ignore::alphanet_pl.CorrectionWarning")
@pytest.mark.parametrize("name", ["test_resnet", "test_convnext", "wrapped"])
def test_a_timm_model_reloads_with_its_new_classes(name, tmp_path):
    import timm
    import transformers

    torch.manual_seed(0)
    if name == "wrapped":
        config = transformers.TimmWrapperConfig(architecture="test_resnet", num_labels=4)
        model = transformers.TimmWrapperForImageClassification(config)
    else:
        model = timm.create_model(name, num_classes=4)
    splits = generated(images)
    inputs, labels = splits["train"]
    trained(model, inputs[labels < 4][::2], labels[labels < 4][::2])
    # Batch normalisation needs the statistics of the trained weights.
    for module in model.modules():
        module.momentum = 1
    model(inputs)
    new, fixed = correct_model(model, **splits, new_classes="add", **QUICK)
    if name == "wrapped":
        new.save_pretrained(tmp_path)
        loaded = type(new).from_pretrained(tmp_path)
    else:
        timm.models._hub.save_for_hf(new, tmp_path, safe_serialization=True)
        loaded = timm.create_model(f"local-dir:{tmp_path}", pretrained=True)
        assert new.num_classes == loaded.num_classes == 5
    scores = loaded.eval()(splits["test"][0])
    assert reported(fixed) == accuracy(getattr(scores, "logits", scores), splits["test"][1])

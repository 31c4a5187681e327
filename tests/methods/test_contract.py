"""What holds for every method."""

import json

import numpy as np
import pytest
import torch

from alphanet_pl import InputError, correct
from tests.methods.names import SINGLE_LABEL_METHODS
from tests.toy import FEW, Toy, classifier_bytes, saved_linear

QUICK = {"alphanet": {"epochs": 6, "batch_size": 4}, "crt": {"penalty": 0.01}, "lws": {"steps": 30}}
QUICK["marc"] = {"steps": 10}
VARIANTS = {name: {"method": name, **QUICK.get(name, {})} for name in SINGLE_LABEL_METHODS}
VARIANTS["logit_adjust_rare"] = {"method": "logit_adjust", "rare_only": True}
RARE_ONLY = ["alphanet", "blend", "shift", "logit_adjust_rare"]
every_method = pytest.mark.parametrize("name", VARIANTS)


def corrected(toy, name, **options):
    return correct(toy.head, **toy.parts, **VARIANTS[name], **options)


@pytest.mark.parametrize("name", SINGLE_LABEL_METHODS)
def test_the_saved_classifier_gives_the_metrics_and_ignores_test_labels(cli, toy, name):
    brief = {key: QUICK[name][key] for key in QUICK.get(name, {}).keys() & {"epochs", "steps"}}
    stated = [f"method.{key}={value}" for key, value in brief.items()]
    metrics = cli.run("run", *toy.save("data"), f"method={name}", *stated, "budget=20")
    train_counts = np.bincount(toy.parts["train"][1])
    for part in ("val", "test"):
        features, labels = map(torch.from_numpy, toy.parts[part])
        counts = torch.from_numpy(train_counts)[labels]
        masks = {
            "few": counts < 20,
            "medium": (counts >= 20) & (counts <= 100),
            "many": counts > 100,
        }
        masks |= {"base": counts >= 20, "overall": counts > 0}
        for top in (1, 5):
            hits = (saved_linear("run")(features).topk(top).indices == labels[:, None]).any(dim=1)
            expected = {
                split: 100 * hits[mask].double().mean().item() for split, mask in masks.items()
            }
            assert metrics["result"][part][f"top{top}"] == pytest.approx(expected)

    toy.parts["test"] = (toy.parts["test"][0], np.roll(toy.parts["test"][1], 1))
    other = correct(toy.head, **toy.parts, method=name, **brief, budget=20)
    other.save("other")
    assert classifier_bytes("run") == classifier_bytes("other")
    assert other.metrics["result"]["test"] != metrics["result"]["test"]


@every_method
def test_it_helps_rare_classes_repeats_itself_and_leaves_its_input_alone(toy, name):
    state = torch.get_rng_state()
    first, second = corrected(toy, name), corrected(toy, name)
    assert torch.equal(first.weight, second.weight)
    assert torch.equal(first.bias, second.bias)
    assert (first.weight.shape, first.weight.dtype) == (toy.weight.shape, torch.float32)
    assert torch.equal(state, torch.get_rng_state())
    assert np.array_equal(toy.weight, Toy().weight)
    assert np.array_equal(toy.parts["train"][0], Toy().parts["train"][0])
    before, after = (first.metrics[side]["test"]["top1"]["few"] for side in ("baseline", "result"))
    assert after > before
    json.dumps(first.metrics, allow_nan=False)


@pytest.mark.parametrize("name", RARE_ONLY)
def test_rare_only_methods_keep_base_classes_to_the_bit(toy, name):
    found = corrected(toy, name, budget=5)
    assert np.array_equal(np.delete(found.weight.numpy(), FEW, 0), np.delete(toy.weight, FEW, 0))
    assert np.array_equal(np.delete(found.bias.numpy(), FEW), np.delete(toy.bias, FEW))


@every_method
def test_without_validation_data_it_works_and_refuses_a_budget(toy, name):
    del toy.parts["val"]
    found = corrected(toy, name)
    assert found.metrics["result"]["val"]["top1"]["few"] is None
    assert found.metrics["notes"] or name in QUICK
    with pytest.raises(InputError, match="val_from_test"):
        corrected(toy, name, budget=1)


@every_method
@pytest.mark.parametrize("counts", [(40, 1), (1, 2, 50), (30, 30, 30, 4)], ids=str)
def test_one_rare_class_one_base_class_and_a_constant_feature(name, counts):
    toy = Toy(counts=counts, each=8)
    for features, _ in toy.parts.values():
        features[:, 0] = 1
    found = corrected(toy, name, **({"k": 1} if name == "alphanet" else {}))
    assert found.weight.isfinite().all()
    features, labels = toy.parts["test"]
    predictions = (features @ found.weight.numpy().T + found.bias.numpy()).argmax(axis=1)
    accuracy = 100 * (predictions == labels).mean()
    assert found.metrics["result"]["test"]["top1"]["overall"] == pytest.approx(accuracy)
    assert accuracy > 100 / len(counts)

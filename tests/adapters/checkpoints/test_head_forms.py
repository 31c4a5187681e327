"""Nothing that changes a model's scores is dropped, and no guess goes unnamed."""

import copy

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

from alphanet_pl import InputError
from alphanet_pl.adapters.checkpoints.export import export_head
from alphanet_pl.adapters.checkpoints.loading import open_head, plan_storage
from alphanet_pl.core.samples import Features, Shard

# PyTorch has deprecated the older weight_norm and its quantised modules.
pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning",
    "ignore::DeprecationWarning",
    "ignore:.*(quantiz|TypedStorage):UserWarning",
)
WEIGHT, BIAS = torch.randn(7, 16, generator=torch.Generator().manual_seed(0)).split([6, 1])
BIAS = BIAS[0, :6].clone()
HEAD = {"fc.weight": WEIGHT.clone(), "fc.bias": BIAS}
FEATURES = torch.randn(9, 16, generator=torch.Generator().manual_seed(1))


def pruned(layer):
    prune.l1_unstructured(layer, "weight", 0.5)
    return prune.l1_unstructured(layer, "bias", 0.5)


FORMS = {
    "weight_norm": parametrizations.weight_norm,
    "weight_norm of columns": lambda layer: parametrizations.weight_norm(layer, dim=1),
    "weight_norm of all": lambda layer: parametrizations.weight_norm(layer, dim=None),
    "older weight_norm": nn.utils.weight_norm,
    "spectral norm": parametrizations.spectral_norm,
    "older spectral norm": nn.utils.spectral_norm,
    "pruned": pruned,
}


@pytest.fixture
def opened(tmp_path):
    def open_saved(content, key=None, classes=6, name="model.pt"):
        torch.save(content, tmp_path / name)
        return open_head(tmp_path / name, key, width=16, classes=classes)

    return open_saved


def exported(stored, new, folder):
    notes = export_head(new, stored.head().digest, folder / "model.pt", folder / "new.pt")
    return torch.load(folder / "new.pt", weights_only=False), " ".join(notes)


def corrected(head):
    return head.plus(torch.tensor([1, 4]), weight=FEATURES[:2], bias=0.5)


def model_with(change):
    torch.manual_seed(0)
    model = nn.ModuleDict({"hidden": nn.Linear(16, 4), "fc": change(nn.Linear(16, 6))})
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1 + torch.rand_like(parameter))
        model.fc(FEATURES)
    return model.eval()


@pytest.mark.parametrize("form", FORMS)
def test_a_reparametrised_head_is_read_and_written_through(opened, tmp_path, form):
    model = model_with(FORMS[form])
    stored = opened(model.state_dict())
    torch.testing.assert_close(stored.head().scores(FEATURES), model.fc(FEATURES))
    assert "also holds" not in " ".join(stored.notes)
    new = corrected(stored.head())
    model.load_state_dict(exported(stored, new, tmp_path)[0])
    torch.testing.assert_close(model.fc(FEATURES), new.scores(FEATURES))


@pytest.mark.parametrize("change", [copy.copy, nn.utils.weight_norm, pruned])
def test_a_whole_pickled_module(opened, tmp_path, change):
    model = model_with(change)
    stored = opened(model)
    torch.testing.assert_close(stored.head().scores(FEATURES), model.fc(FEATURES))
    new = corrected(stored.head())
    torch.testing.assert_close(
        exported(stored, new, tmp_path)[0].fc(FEATURES), new.scores(FEATURES)
    )


def test_mislas_scales_are_applied_and_written_through(opened, tmp_path):
    scales = torch.linspace(1, 2, 6)[None]
    stored = opened(
        {"state_dict_classifier": HEAD, "state_dict_lws_model": {"module.learned_norm": scales}}
    )
    torch.testing.assert_close(
        stored.head().scores(FEATURES), (FEATURES @ WEIGHT.T + BIAS) * scales
    )
    new = corrected(stored.head())
    weight, bias = exported(stored, new, tmp_path)[0]["state_dict_classifier"].values()
    torch.testing.assert_close((FEATURES @ weight.T + bias) * scales, new.scores(FEATURES))


@pytest.mark.parametrize("scheme", ["default_dynamic_qconfig", "per_channel_dynamic_qconfig"])
def test_a_quantised_head_is_decoded_and_takes_only_new_biases(opened, tmp_path, scheme):
    quantization = torch.ao.quantization
    model = quantization.quantize_dynamic(
        model_with(copy.copy), {nn.Linear: getattr(quantization, scheme)}
    )
    stored = opened(model.state_dict())
    torch.testing.assert_close(stored.head().weight, model.fc.weight().dequantize())
    with pytest.raises(InputError, match="quantised"):
        exported(stored, corrected(stored.head()), tmp_path)
    new = stored.head().plus(torch.tensor([1]), bias=2.0)
    model.load_state_dict(exported(stored, new, tmp_path)[0])
    assert torch.equal(model.fc.bias(), new.bias)


@pytest.mark.parametrize("scale", [torch.tensor(0.5), torch.rand(6), torch.rand(6, 1)])
def test_an_fp8_head_with_its_scales(tmp_path, scale):
    weight = WEIGHT.to(torch.float8_e4m3fn)
    safetensors.torch.save_file({"fc.weight": weight, "fc.weight_scale": scale}, tmp_path / "m")
    head = open_head(tmp_path / "m", None, width=16, classes=6).head()
    assert torch.equal(head.weight, weight.float() * scale.reshape(-1, 1))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: model_with(parametrizations.orthogonal).state_dict(), "remove_parametrizations"),
        (lambda: HEAD | {"fc.lora_A": torch.ones(2, 16), "fc.lora_B": torch.ones(6, 2)}, "lora_A"),
        (
            lambda: {"fc.base_layer.weight": WEIGHT, "fc.lora_A.default.weight": torch.ones(6, 16)},
            "lora_A.default",
        ),
        (
            lambda: {"body.weight": WEIGHT, "fc.weight": WEIGHT.to_sparse()},
            "fc.weight] is a sparse",
        ),
        (lambda: {"fc.weight": torch.ones(1, 1).expand(10**5, 65_536)}, "expands 1 values"),
        (lambda: {"fc.weight": WEIGHT, "fc.bias": BIAS.to("meta")}, "without values"),
    ],
)
def test_a_head_that_cannot_be_computed_is_refused_by_name(opened, content, cause):
    with pytest.raises(InputError, match=cause):
        opened(content()).head()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("temperature", torch.tensor([1.5])),
        ("temperature", 1.5),
        ("logit_scale", torch.tensor(4.6)),
        ("anything", torch.tensor(3.0)),
        ("fc.gain", torch.ones(16)),
        ("fc.SCB", torch.ones(6)),
        ("feature_mean", torch.ones(16)),
        ("prior", torch.ones(1, 6)),
        ("calibration.weight", torch.eye(6)),
        ("after.running_var", torch.ones(6)),
        ("ema.fcweight", WEIGHT + 1),
        ("shadow_params", [WEIGHT + 1, BIAS + 1]),
    ],
)
def test_what_else_could_change_the_scores_is_named(opened, key, value):
    (note,) = opened(HEAD | {key: value}).notes
    assert f"also holds {key}" in note


def test_an_ordinary_checkpoint_gets_no_note(opened):
    model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.BatchNorm2d(16), nn.Linear(16, 6))
    adam = torch.optim.Adam(model.parameters())
    model[2](FEATURES).sum().backward()
    adam.step()
    training = {"optimizer": adam.state_dict(), "scaler": {"scale": 65536.0}, "scales": [1, 0.5]}
    records = {"epoch": 3, "best_acc1": torch.tensor(70.0), "loss": torch.tensor(0.1)}
    assert not opened({"state_dict": model.state_dict()} | training | records).notes


def test_torchscript_is_read_and_written(tmp_path):
    model = nn.Sequential(nn.ReLU(), nn.Linear(16, 6))
    torch.jit.save(torch.jit.script(model), tmp_path / "model.pt")
    head = open_head(tmp_path / "model.pt", None, width=16, classes=6).head()
    export_head(corrected(head), head.digest, tmp_path / "model.pt", tmp_path / "new.pt")
    scores = torch.jit.load(tmp_path / "new.pt")(FEATURES)
    torch.testing.assert_close(scores, corrected(head).scores(FEATURES.relu()))


def test_pefts_trained_copy_goes_before_the_original(opened):
    original, trained = "fc.original_module.weight", "fc.modules_to_save.default.weight"
    assert torch.equal(opened({original: -WEIGHT, trained: WEIGHT}).head().weight, WEIGHT)


def test_an_export_names_the_copy_that_it_leaves(opened, tmp_path):
    stored = opened({"model": HEAD, "ema": {k: v + 1 for k, v in HEAD.items()}}, key="model.fc")
    assert "ema.fc.weight" in stored.notes[0]
    assert "Left as it was: ema.fc" in exported(stored, corrected(stored.head()), tmp_path)[1]


def test_a_head_without_a_bias_says_what_to_do(opened, tmp_path, caplog):
    stored = opened({"fc.weight": WEIGHT})
    plan_storage(
        stored,
        Features([Shard(np.vstack([np.eye(WEIGHT.shape[1]), -np.eye(WEIGHT.shape[1])]), "train")]),
    )
    assert "has no bias" in caplog.text
    with pytest.raises(InputError, match=r"no bias.*method=alphanet.*classifier.safetensors"):
        exported(stored, corrected(stored.head()), tmp_path)


def test_a_bias_that_repeats_one_value_is_not_written(opened, tmp_path):
    stored = opened({"fc.weight": WEIGHT, "fc.bias": torch.zeros(1).expand(6)})
    with pytest.raises(InputError, match="repeats"):
        exported(stored, corrected(stored.head()), tmp_path)
    assert not (tmp_path / "new.pt").exists()


def test_an_inner_layer_is_not_taken_for_a_head_with_unseen_classes(opened):
    inner = torch.ones(32, 16)
    with pytest.raises(InputError, match=r"dense \(32 × 16\).*one shard"):
        opened({"dense.weight": inner}, name="model-00001-of-00002.bin")
    with pytest.raises(InputError, match=r"fc\.0 \(32 × 16\).*features that fc\.2"):
        opened({"fc.0.weight": inner, "fc.2.weight": torch.ones(6, 32)})
    types = {"embeddings.token_type_embeddings.weight": WEIGHT}
    with pytest.raises(InputError, match="one shard"):
        opened(types, name="model-00001-of-00002.bin")
    assert "token_type_embeddings (6 × 16)" in opened(types).notes[0]
    stored = opened({"body.weight": inner} | HEAD, classes=4)
    assert stored.key == "fc"
    assert "fc (6 × 16)" in stored.notes[0]


def test_an_error_after_a_guess_names_the_layer(cli, toy):
    torch.save({"hidden.weight": torch.ones(4, 8)}, "model.pt")
    assert "hidden (4 × 8)" in cli.refusal(*toy.save("data"), "data.classifier=model.pt")


@pytest.mark.parametrize(
    "listing",
    [
        {"class_to_idx": {name: 5 - row for row, name in enumerate("abcdef")}},
        {"config": {"id2label": dict(enumerate("fedcba"))}},
        {"class_names": list("fedcba"), "classes": 6},
    ],
)
def test_a_checkpoints_class_order_is_kept(opened, listing):
    assert opened({"model": HEAD} | listing).class_names == list("fedcba")

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.utils import parametrizations, prune

from alphanet_pl import InputError
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.objects.arrays import features_from
from alphanet_pl.api.calling import read_objects
from alphanet_pl.methods.interface import Resources
from tests.toy import all_rows

NAMES = list("abcdefgh")


def bundled(head, parts):
    return read_objects(head, tuple(parts.values()), None, None, DataSettings(), Resources())[0]


def framed(toy, change=lambda frame, part: frame):
    return {p: (change(pd.DataFrame(x, columns=NAMES), p), y) for p, (x, y) in toy.parts.items()}


def test_bool_nullable_and_categorical_columns_are_read(toy):
    for x, _ in toy.parts.values():
        x[:, :2], x[:, 2:5] = x[:, :2] > 0, x[:, 2:5].astype(int)
    types = [bool, "boolean", "Int64", "category", "int8[pyarrow]", "Float32", object, float]
    typed = framed(toy, lambda frame, _: frame.astype(dict(zip(NAMES, types, strict=True))))
    bundle = bundled(toy.head, typed)
    assert (bundle.fingerprint, bundle.feature_names) == (toy.bundle().fingerprint, NAMES)
    typed["val"][0].loc[4, "c"] = pd.NA
    with pytest.raises(InputError, match="row 4, column 'c' is missing"):
        bundled(toy.head, typed)


def test_text_and_ids_are_left_out_unless_the_head_needs_them(toy):
    more = framed(
        toy, lambda frame, _: frame.assign(id=frame.index, note=pd.Categorical(["x"] * len(frame)))
    )
    bundle = bundled(toy.head, more)
    assert bundle.fingerprint == toy.bundle().fingerprint
    assert "'id', 'note' (text)" in bundle.notes[0]
    assert bundled((np.ones((12, 9)), None), more).feature_names == [*NAMES, "id"]


def test_a_column_of_arrays_is_the_features(toy):
    parts = {part: (pd.Series(list(x)), y) for part, (x, y) in toy.parts.items()}
    assert bundled(toy.head, parts).fingerprint == toy.bundle().fingerprint


def test_columns_are_matched_by_name_and_never_by_place(toy):
    turned = framed(toy, lambda frame, part: frame if part == "train" else frame.iloc[:, ::-1])
    assert bundled(toy.head, turned).fingerprint == toy.bundle().fingerprint
    frame, expected = turned["test"][0], torch.from_numpy(toy.parts["test"][0])
    for values in (frame, pa.table(frame), frame.assign(z=1.5), pd.DataFrame(expected.numpy())):
        assert torch.equal(features_from(values, NAMES).rows(torch.arange(180)), expected)
    with pytest.raises(InputError, match="lacks the features 'a', and has 'z' instead"):
        features_from(frame.rename(columns={"a": "z"}), NAMES)


def test_a_models_own_feature_names_come_first(toy):
    model = LogisticRegression().fit(*framed(toy)["train"])
    bundle = bundled(model, framed(toy, lambda frame, _: frame.iloc[:, ::-1]))
    assert (bundle.train.digest, bundle.feature_names) == (toy.bundle().train.digest, NAMES)


def subclass(forward):
    return type("Own", (nn.Linear,), {"forward": forward})(8, 12)


def hooked(hook):
    layer = nn.Linear(8, 12)
    layer.register_forward_hook(lambda _, inputs, scores: hook(scores))
    return layer


def pruned_then_trained():
    layer = prune.l1_unstructured(nn.Linear(8, 12), "weight", 0.5)
    layer.weight_orig.data *= 3
    return layer


product = nn.Linear.forward
LINEAR = {
    "scaled": lambda: subclass(lambda self, x: 16 * product(self, x - 1)),
    "dropout": lambda: subclass(lambda s, x: product(s, nn.functional.dropout(x, 0.5, s.training))),
    "hooked": lambda: hooked(lambda scores: scores / 2 + torch.arange(12)),
    "weight norm": lambda: parametrizations.weight_norm(nn.Linear(8, 12)),
    "spectral norm": lambda: parametrizations.spectral_norm(nn.Linear(8, 12)),
    "pruned": pruned_then_trained,
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_layer_gives_its_real_scores_and_is_left_as_it_was(toy, name):
    layer = LINEAR[name]()
    state = {key: value.clone() for key, value in layer.state_dict().items()}
    bundle = bundled(layer, toy.parts)
    assert layer.training
    assert all(torch.equal(value, layer.state_dict()[key]) for key, value in state.items())
    rows = all_rows(bundle.test)
    assert torch.allclose(bundle.head.scores(rows), layer.eval()(rows), atol=1e-4)


@pytest.mark.parametrize(
    "layer",
    [
        subclass(lambda self, x: product(self, nn.functional.normalize(x))),
        subclass(lambda self, x, labels: product(self, x)),
        subclass(lambda self, x: product(self, x.clamp(-100, 100))),
        hooked(torch.sigmoid),
    ],
    ids=["cosine", "needs labels", "clips large features", "sigmoid"],
)
def test_a_layer_that_is_not_linear_is_refused(toy, layer):
    with pytest.raises(InputError, match="with its own forward or with hooks"):
        bundled(layer, {part: (1000 * x, y) for part, (x, y) in toy.parts.items()})

"""A class is its name: however each part numbers and spells its classes, the head is the same."""

import json
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from alphanet_pl import InputError, correct, correct_model
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.methods.built_in import METHODS
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.outcome import problem_of
from tests.toy import Toy

NAMES = ["sea lion", "zebra", "10", "café owl", "2", "red ant", "bee"]
SPELLINGS = [str, str.title, lambda name: name.replace(" ", "_")]


def untidy(seed):
    """A toy whose parts each lack some classes, and each part's own list of class names."""
    generator = np.random.default_rng(seed)
    toy = Toy(seed, counts=(60, 4, 45, 30, 9, 25, 3), width=5, each=7)
    lists = {}
    for part, (features, labels) in toy.parts.items():
        kept = generator.permutation(len(NAMES))[generator.integers(3) :]
        if generator.random() < 0.3:
            kept = sorted(kept, key=NAMES.__getitem__)
        rows = np.isin(labels, kept)
        toy.parts[part] = features[rows], labels[rows]
        lists[part] = list(kept), SPELLINGS[generator.integers(len(SPELLINGS))]
    return toy, lists


def renumbered(toy, lists):
    for part, (features, labels) in toy.parts.items():
        kept, spell = lists[part]
        numbers = np.array([kept.index(label) for label in labels])
        yield part, features, numbers, [spell(NAMES[label]) for label in kept]


def through_data_sets(toy, parts, folder, method):
    model = torch.nn.Linear(*toy.weight.shape[::-1])
    model.weight.data, model.bias.data = map(torch.from_numpy, toy.head)
    model.config = SimpleNamespace(id2label=dict(enumerate(NAMES)))
    wrappers = {
        "train": lambda each: DataLoader(each, 32),
        "val": lambda each: Subset(each, range(len(each))),
        "test": lambda each: ConcatDataset([each]),
    }
    given = {}
    for part, features, numbers, names in parts:
        samples = TensorDataset(torch.from_numpy(features), torch.from_numpy(numbers))
        samples.class_to_idx = {name: number for number, name in enumerate(names)}
        given[part] = wrappers[part](samples)
    corrected, fixed = correct_model(model, **given, method=method)
    return corrected.weight.data, corrected.bias.data, fixed.metrics["result"]["test"]["top1"]


def through_parquet_files(toy, parts, folder, method):
    for part, features, numbers, names in parts:
        described = {"info": {"features": {"label": {"names": names, "_type": "ClassLabel"}}}}
        table = pa.table({"embedding": list(features), "label": numbers})
        table = table.replace_schema_metadata({"huggingface": json.dumps(described)})
        pq.write_table(table, folder / f"{part}.parquet")
    head = dict(zip(("weight", "bias"), map(torch.from_numpy, toy.head), strict=True))
    torch.save(head | {"id2label": dict(enumerate(NAMES))}, folder / "head.pt")
    bundle = load_bundle(DataSettings(features=str(folder), classifier=f"{folder}/head.pt"), None)
    assert list(bundle.classes.names) == NAMES
    problem = problem_of(bundle, 0, Resources())
    found = fit_method(problem, METHODS[method]()).head
    return found.weight, found.bias, problem.evaluate(found, bundle.test).accuracy["top1"]


WAYS_IN = pytest.mark.parametrize("way_in", [through_data_sets, through_parquet_files])


@WAYS_IN
@pytest.mark.parametrize("seed", range(8))
def test_the_head_is_that_of_the_tidy_data(tmp_path, way_in, seed):
    toy, lists = untidy(seed)
    method = "logit_adjust" if seed % 4 else "stack"
    tidy = correct(toy.head, **toy.parts, method=method)
    weight, bias, accuracy = way_in(toy, renumbered(toy, lists), tmp_path, method)
    assert torch.equal(weight, tidy.weight)
    assert torch.equal(bias, tidy.bias)
    assert accuracy == tidy.metrics["result"]["test"]["top1"]


@WAYS_IN
@pytest.mark.parametrize("part", range(3))
def test_a_class_under_another_name_is_refused(tmp_path, way_in, part):
    toy, lists = untidy(seed=part)
    parts = list(renumbered(toy, lists))
    parts[part][3][0] = "walrus"
    with pytest.raises(InputError, match="walrus"):
        way_in(toy, parts, tmp_path, "logit_adjust")

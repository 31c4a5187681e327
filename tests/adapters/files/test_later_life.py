"""Files and bundle folders without training data, or with classes that have changed."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.files.loading import load_bundle
from tests.toy import ROOT, Toy


def load(features, **settings):
    return load_bundle(DataSettings(features=str(features), **settings), None)


def results(metrics):
    keys = ("fingerprint", "baseline_fingerprint", "baseline", "result", "support")
    return [metrics.get(key) for key in (*keys, "class_changes", "counts")]


def test_validation_data_alone_is_inspected_converted_and_corrected(cli, toy):
    source = toy.save("data")
    skipped = cli.run("skipped", *source, "data.use_train=false", "method=logit_adjust")
    Path("data/train.npz").rename("data/most_rows.npz")
    assert "data.use_train=false" in cli.refusal("inspect", *source)
    Path("data/most_rows.npz").unlink()
    assert "(estimated)" in cli("inspect", *source).out
    cli("convert", *source, "--out", "bundle")
    assert json.loads(Path("bundle/bundle.json").read_text())["parts"] == ["val", "test"]
    stored = cli.run("stored", "data.features=bundle", "method=logit_adjust")
    assert results(stored) == results(skipped)
    assert stored["counts"] == "estimated"


def test_one_file_may_hold_validation_and_test_data_only(toy, tmp_path):
    (x, y), (x_test, y_test), head = toy.parts["val"], toy.parts["test"], tmp_path / "head.npz"
    np.savez(head, weight=toy.weight, bias=toy.bias)
    np.savez(tmp_path / "a.npz", X_val=x, y_val=y, X_test=x_test, y_test=y_test, ids=y)
    table = pd.DataFrame(np.r_[x, x_test]).add_prefix("f").assign(label=np.r_[y, y_test])
    table.assign(split=["val"] * len(y) + ["test"] * len(y_test)).to_csv(tmp_path / "a.csv")
    for name in ("a.npz", "a.csv"):
        bundle = load(tmp_path / name, classifier=str(head))
        assert [len(each) for each in bundle.parts.values()] == [0, len(y), len(y_test)]


def test_a_bundle_keeps_changed_classes_and_unknown_test_rows(cli, toy):
    names = np.array([*"abcdefghijkl"])
    toy.parts = {split: (x, names[y]) for split, (x, y) in toy.parts.items()}
    toy.parts["test"][1][:4] = "z"
    source = toy.save("data")
    np.savez("data/head.npz", weight=toy.weight[:11], bias=toy.bias[:11], classes=names[:11])
    changes = ["data.new_classes=add", "data.class_map={a:b,c:null}"]
    direct = cli.run("direct", *source, *changes, "method=logit_adjust")
    cli("convert", *source, *changes, "--out", "bundle")
    assert results(cli.run("run", "data.features=bundle", "method=logit_adjust")) == results(direct)
    assert direct["support"]["test"]["unknown"] == 4
    assert "already changed" in cli.refusal("inspect", "bundle", "data.keep_classes=[b,d]")


@pytest.mark.parametrize("name", ["11", "lynx"])
def test_a_bundle_may_have_labels_that_its_head_lacks(tmp_path, name):
    whole = Toy().bundle()
    classes = replace(whole.classes, names=[*whole.classes.names[:11], name])
    write_bundle(replace(whole, head=whole.head.only(slice(11)), classes=classes), tmp_path / "b")
    plain, added = load(tmp_path / "b"), load(tmp_path / "b", new_classes="add")
    assert (len(plain.classes), len(plain.unknown_test)) == (11, 15)
    assert (added.classes.names, added.train.digest) == (classes.names, whole.train.digest)
    manifest = tmp_path / "b/bundle.json"
    manifest.write_text(manifest.read_text().replace('"head_rows": 11', '"head_rows": 13'))
    with pytest.raises(InputError, match="damaged"):
        load(tmp_path / "b")


def test_a_stored_bundle_with_changed_classes_and_no_training_data_opens():
    bundle = load(ROOT / "tests/fixtures/bundle_format_3_changed")
    assert (bundle.classes.labels, bundle.changes.target.tolist()) == (["b", "d"], [0, 0, -1, 1])
    assert (len(bundle.train), len(bundle.unknown_test), bundle.counts_are_estimated) == (
        0,
        2,
        True,
    )

"""Tables whose folders hold old files, and rows that are counted as the file counts them."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.files.feature_files import read_unlabelled, shard_of
from alphanet_pl.adapters.tables.columns import FeatureSpec
from alphanet_pl.system.writing import csv_text
from tests.adapters.tables.test_tables import CLEAN, NAMES, TOY, as_csv, as_json, load, wide

__all__ = ["load"]


def saved_twice(path, x, y):
    path.mkdir()
    for name, rows in (("00000-of-00001", wide(x, y)), ("00001-of-00003", wide(-x, y))):
        rows.to_feather(path / f"data-{name}.arrow")
    state = {"_data_files": [{"filename": "data-00000-of-00001.arrow"}]}
    (path / "state.json").write_text(json.dumps(state, indent=2))


def test_a_saved_data_set_is_read_as_its_state_lists_it(load, tmp_path):
    assert load(saved_twice).fingerprint == CLEAN
    (tmp_path / "dataset_dict.json").write_text('{"splits": ["train", "test"]}')
    assert list(load().parts) == ["train", "test"]
    (tmp_path / "test/data-00000-of-00001.arrow").unlink()
    with pytest.raises(InputError, match=r"state.json lists data-00000-of-00001.arrow"):
        load()


def commit(table, version, *actions):
    (table / "_delta_log").mkdir(parents=True, exist_ok=True)
    text = "\n".join(json.dumps({kind: fields}) for kind, fields in actions)
    (table / "_delta_log" / f"{version:020}.json").write_text(text)


@pytest.fixture
def delta(tmp_path):
    """A Delta table that is partitioned by split, and was overwritten once."""
    table = tmp_path / "table"
    for version, sign in enumerate((-1, 1)):
        actions = []
        for split, (x, y) in TOY.parts.items():
            (table / f"split={split}").mkdir(parents=True, exist_ok=True)
            wide(sign * x, y).to_parquet(table / f"split={split}/part-{version}.parquet")
            actions.append(("add", {"path": f"split%3D{split}/part-{version}.parquet"}))
            actions += [("remove", {"path": f"split={split}/part-0.parquet"})] * version
        commit(table, version, *actions)
    return table


def test_a_delta_table_is_read_at_its_last_version(load, delta):
    assert load(features=str(delta)).fingerprint == CLEAN
    (delta / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(InputError, match="lacks some of the Delta table's commits"):
        load(features=str(delta))
    added = [{"add": {"path": f"split={split}/part-0.parquet"}} for split in TOY.parts]
    pq.write_table(pa.Table.from_pylist(added), delta / f"_delta_log/{0:020}.checkpoint.parquet")
    assert load(features=str(delta)).fingerprint == CLEAN


def test_tables_whose_current_rows_are_unknown_are_refused(load, delta):
    path = {"path": "split=val/part-1.parquet"}
    commit(delta, 2, ("add", path | {"deletionVector": {"cardinality": 3}}), ("remove", path))
    with pytest.raises(InputError, match="deletion vectors"):
        load(features=str(delta))
    shutil.move(delta / "_delta_log", delta / ".hoodie")
    with pytest.raises(InputError, match="Hudi"):
        load(features=str(delta))


def test_shards_of_two_saves_are_refused(load, tmp_path):
    for name in ("00000-of-00001", "00001-of-00002"):
        wide(*TOY.parts["train"]).to_parquet(tmp_path / f"train-{name}.parquet")
    with pytest.raises(InputError, match="two different saves"):
        load()
    assert len(load(train="*-of-00001.parquet").train) == 71


@pytest.mark.parametrize("odd", ["NaN", "-Infinity", '"text"', '[1, "a"]', "1" * 400, '{"a": 1}'])
def test_an_unused_json_key_may_hold_anything(load, odd):
    def add_key(text):
        return text.replace("{", '{"extra": 2, ').replace('"extra": 2', f'"extra": {odd}', 1)

    assert load(as_json(add_key)).fingerprint == CLEAN


def test_a_json_key_counts_wherever_it_first_appears(load, tmp_path, monkeypatch):
    monkeypatch.setattr("alphanet_pl.adapters.tables.json_lines.SAMPLE_ROWS", 5)
    rows = wide(*TOY.parts["train"]).to_dict("records")
    unlabelled = [{name: row[name] for name in NAMES} for row in rows[:40]]
    (tmp_path / "train.jsonl").write_text("\n".join(map(json.dumps, unlabelled + rows)))
    assert len(load().train) == 71


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (pd.DataFrame, {}),
        (pd.DataFrame, {"sep": "\t"}),
        (pd.DataFrame, {"header": False, "sep": ";"}),
        (lambda x: pd.DataFrame({"embedding": x.tolist()}), {}),
    ],
)
def test_new_samples_keep_their_row_numbers_around_empty_rows(tmp_path, frame, options):
    x, path = TOY.parts["test"][0], tmp_path / "pool.csv"
    table = frame(x).add_prefix("c")
    table.iloc[[0, 7, 8, -1]] = None
    path.write_text(table.to_csv(index=False, **options).replace("\n", "\n\n", 3))
    entry = read_unlabelled(path, FeatureSpec(width=8))
    assert np.array_equal(entry.array, x[shard_of(entry).row_numbers])
    assert (len(entry.array), "0, 7, 8, 23" in entry.notes[-1]) == (len(x) - 4, True)


@pytest.mark.parametrize(("column", "value"), [("emb_1", None), ("label", 0.5)])
def test_messages_give_the_row_of_the_file(load, tmp_path, column, value):
    frames = [wide(*pair).assign(split=split) for split, pair in TOY.parts.items()]
    table = pd.concat(frames, ignore_index=True).astype(object)
    table.iloc[3] = None
    table.loc[100, column] = value
    if value:
        table.to_parquet(tmp_path / "all.parquet")
    else:
        table.to_csv(tmp_path / "all.csv", index=False)
    with pytest.raises(InputError, match=r"row 100\b"):
        load()


def test_empty_rows_in_a_file_of_labels_are_missing_labels(load, tmp_path):
    x, y = TOY.parts["train"]
    features, labels = pd.DataFrame(x, columns=NAMES), pd.Series(y, name="label", dtype="Int64")
    features.to_csv(tmp_path / "X_train.csv", index=False)
    labels.mask(labels.index == 5).to_csv(tmp_path / "y_train.csv", index=False)
    assert load().train.labels.tolist() == np.delete(y, 5).tolist()
    features.iloc[60] = None
    features.to_csv(tmp_path / "X_train.csv", index=False)
    with pytest.raises(InputError, match="empty rows in different places"):
        load()


@pytest.mark.parametrize("classifier", ["head.npz", "fit"])
def test_labels_copied_from_our_own_csv_read_back(load, tmp_path, classifier):
    names = ["+1 more", "=sum", "@home"]
    copied = np.array(csv_text([names]).strip().split(","))
    assert all(label.startswith("'") for label in copied)
    (tmp_path / "classes.txt").write_text("\n".join(names))
    (tmp_path / "rare.txt").write_text(copied[2])

    def mixed(x, y):
        return wide(x, np.where(np.arange(len(y)) % 2, copied[y], np.array(names)[y]))

    stated = {"classes": "classes.txt", "classifier": classifier, "splits": "rare.txt"}
    if classifier == "fit":
        del stated["classes"]
    paths = {k: v if v == "fit" else str(tmp_path / v) for k, v in stated.items()}
    bundle = load(as_csv(mixed), **paths)
    assert (bundle.fingerprint, bundle.classes.labels) == (CLEAN, names)

import csv
import gzip
import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.file_names import assign_parts
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.core.head import Head
from tests.toy import Toy, all_rows, classifier_bytes

NAMES = [f"emb_{place}" for place in range(8)]
TOY = Toy(counts=(40, 25, 6), each=8)
CLEAN = TOY.bundle().fingerprint


def wide(x, y):
    return pd.DataFrame(x, columns=NAMES).assign(label=y)


def listed(x, y, form=np.ndarray.tolist):
    return pd.DataFrame({"embedding": [form(row) for row in x], "label": y})


def cluttered(x, y):
    order = np.random.default_rng(0).permutation(len(y))
    clutter = {
        "imageId": order // 2,
        "sample": 10**6 + 997 * order,
        "text": 'a, "b"\nc',
        "day": "01.02.2024",
    }
    return wide(x, y).assign(**clutter, label_text="name", fold=order % 5).set_index(order + 7)


def exactly(row):
    return np.array2string(row, floatmode="unique")


def as_csv(frame=wide, suffix=".csv", **options):
    return lambda path, x, y: frame(x, y).to_csv(f"{path}{suffix}", **{"index": False} | options)


def as_parquet(frame=wide, **options):
    return lambda path, x, y: frame(x, y).to_parquet(f"{path}.parquet", **options)


def as_arrow(column):
    return lambda path, x, y: pq.write_table(pa.table({"v": column(x), "y": y}), f"{path}.parquet")


def as_text(change, **options):
    def write(path, x, y):
        text = change(wide(x, y).to_csv(index=False, **options))
        Path(f"{path}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())

    return write


def shuffled_columns(path, x, y):
    frame = wide(x, y)
    (frame if path.name == "train" else frame.iloc[:, ::-1]).to_csv(f"{path}.csv")


def shards(path, x, y):
    for number, rows in enumerate(np.array_split(np.arange(len(y)), 3)):
        name = f"{path}-{number:05}-of-00003-{'a1f'[number] * 3}9b74b3ef9c3b5.parquet"
        wide(x[rows], y[rows]).to_parquet(name)


def folders(path, x, y):
    path.mkdir()
    (path / "_SUCCESS").touch()
    wide(x, y).to_parquet(path / "0000.parquet")


def labels_apart(path, x, y):
    pd.DataFrame(x).to_csv(path.with_name(f"X_{path.name}.csv"))
    pd.Series(y).to_csv(path.with_name(f"y_{path.name}.csv"))


def array_and_labels(path, x, y):
    np.save(path, x)
    pd.DataFrame({"label": y}).to_csv(f"{path}_labels.csv", index=False)


def arrays_beside_a_list_of_files(path, x, y):
    np.savez(path, x=x, y=y)
    Path(f"{path}.csv").write_text("file,label\na.png,1\n")


def as_json(change=str, frame=listed, suffix=".jsonl", encoding="utf-8"):
    def write(path, x, y):
        lines = "".join(f"{json.dumps(row)}\n" for row in frame(x, y).to_dict("records"))
        Path(f"{path}{suffix}").write_bytes(change(lines).encode(encoding))

    return write


def spark_vectors(x, sparse_every):
    dense = [{"type": 1, "size": None, "indices": None, "values": row} for row in x.tolist()]
    for vector in dense[1::sparse_every]:
        vector.update(type=0, size=8, indices=[*range(8)][::-1], values=vector["values"][::-1])
    return dense


def printed_sparse(row):
    return f"(8,{[*range(8)]},{row.tolist()})".replace(" ", "")


def empty_parts(path, x, y):
    path.mkdir()
    for number, frame in enumerate([wide(x, y)[:0], wide(x, y), wide(x, y)[:0]]):
        frame.to_csv(path / f"part-0000{number}.csv", index=False)
    (path / "part-00003.csv").touch()


def partitioned(path, x, y):
    days = np.linspace(8, 11.9, len(y)).astype(int)
    wide(x, y).assign(day=days).to_parquet(f"{path}.parquet", partition_cols=["day"])
    pq.write_table(pa.table(wide(x, y))[:0], f"{path}.parquet/day=9/{'ab' * 16}-1.parquet")


def saved_to_disk(path, x, y, names=None):
    label = {"_type": "ClassLabel", "names": names} if names else {"_type": "Value"}
    metadata = {"huggingface": json.dumps({"info": {"features": {"label": label}}})}
    table = pa.table({"embedding": x.tolist(), "label": y}, metadata=metadata)
    path.mkdir()
    (path / "state.json").write_text('{\n  "_split": null\n}')
    for name, rows in (("data-00000-of-00001", table), ("cache-0a1b2c", table[:3])):
        with pa.ipc.new_stream(path / f"{name}.arrow", table.schema) as writer:
            writer.write_table(rows, max_chunksize=7)


def as_r_writes(suffix, **options):
    def frame(x, y):
        return wide(x, y).set_axis(3 * np.arange(len(y)) + 2)

    return as_csv(frame, suffix, index=True, index_label=False, **options)


def wrapped(row):
    return (
        f"array({np.array2string(row, 40, separator=', ', floatmode='unique')},\n  dtype=float32)"
    )


def with_sentences(x, y):
    return wide(x, y).assign(text=[f"message 1000{row}" for row in range(len(y))]).iloc[:, ::-1]


def comma_and_space(path, x, y):
    frame = with_sentences(x, y)[["text", "label", *NAMES]]
    Path(f"{path}.csv").write_text(frame.to_csv(index=False).replace(",", ", "))


def other_part_names(path, x, y):
    name = {"train": "trainSet", "val": "eval", "test": "testData"}[path.name]
    wide(x, y).to_csv(path.with_name(f"{name}.csv"), index=False)


WRITERS = {
    "json lines": as_json(),
    "json lines from Windows": as_json(lambda t: t.replace("\n", "\r\n\r\n"), encoding="utf-16"),
    "json lines in .json": as_json(frame=wide, suffix=".json"),
    "a json list": as_json(lambda t: f"[{','.join(t.splitlines())}]", suffix=".json"),
    "feather": lambda path, x, y: wide(x, y).to_feather(f"{path}.feather"),
    "saved to disk": saved_to_disk,
    "spark vectors": as_arrow(lambda x: spark_vectors(x, 3)),
    "spark vectors, printed": as_csv(lambda x, y: listed(x, y, printed_sparse)),
    "empty parts": empty_parts,
    "partitioned": partitioned,
    "write.table": as_r_writes(".txt", sep=" "),
    "write.table with tabs": as_r_writes(".tsv", sep="\t"),
    "comma and space": comma_and_space,
    "wrapped arrays": as_csv(lambda x, y: listed(x, y, wrapped)),
    "other names of parts": other_part_names,
    "csv": as_csv(),
    "tsv": as_csv(suffix=".tsv", sep="\t"),
    "gzip": as_csv(suffix=".csv.gz"),
    "decimal commas": as_csv(sep=";", decimal=","),
    "quoted decimal commas": as_csv(decimal=",", quoting=csv.QUOTE_ALL),
    "utf-16": as_csv(encoding="utf-16", sep="\t"),
    "a code page in other text": as_csv(lambda x, y: wide(x, y).assign(t="é"), encoding="cp1252"),
    "title and empty rows": as_text(lambda t: "Run 3,,,,,,,,\n\n" + t.replace("\n", "\n,,,\n\n")),
    "sep line": as_text(lambda text: "\ufeffsep=;\r\n" + text, sep=";"),
    "trailing commas": as_text(lambda text: text.replace("\n", ",\n")),
    "padding": as_text(lambda text: text.replace(",", " , ").replace("-", "\u2212")),
    "clutter": as_csv(cluttered, index=True),
    "no header": as_csv(header=False),
    "no header, with an index": as_csv(header=False, index=True),
    "numbered columns": as_csv(lambda x, y: pd.DataFrame(np.c_[y, x])),
    "savetxt": lambda path, x, y: np.savetxt(f"{path}.csv", np.c_[x, y]),
    "lists as text": as_csv(listed),
    "printed arrays": as_csv(lambda x, y: listed(x, y, exactly)),
    "lists of NumPy scalars": as_csv(lambda x, y: listed(x, y, list)),
    "other column orders": shuffled_columns,
    "parquet": as_parquet(),
    "parquet clutter": as_parquet(cluttered, row_group_size=7),
    "parquet lists": as_parquet(lambda x, y: listed(x, y).assign(input_ids=[[1] * 9] * len(y))),
    "parquet lists as text": as_parquet(lambda x, y: listed(x, y, exactly)),
    "parquet categories": as_parquet(lambda x, y: wide(x, pd.Categorical(y.astype(str)))),
    "nested lists": as_arrow(lambda x: x[:, None].tolist()),
    "tensors": as_arrow(pa.FixedShapeTensorArray.from_numpy_ndarray),
    "shards": shards,
    "folders": folders,
    "labels apart": labels_apart,
    "array and labels": array_and_labels,
    "arrays beside a list of files": arrays_beside_a_list_of_files,
}


def true_head(train, n_classes):
    """Stand in for fitting a head. Any extra columns come last, and get no weight."""
    weight = np.pad(TOY.weight, [(0, 0), (0, train.features.width - 8)])
    return Head.from_arrays(weight, TOY.bias, "the head")


@pytest.fixture
def load(tmp_path):
    np.savez(tmp_path / "head.npz", weight=TOY.weight, bias=TOY.bias)

    def load(write=None, **settings):
        for part, pair in TOY.parts.items() if write else ():
            write(tmp_path / part, *pair)
        stated = {"features": str(tmp_path), "classifier": str(tmp_path / "head.npz"), **settings}
        return load_bundle(DataSettings(**stated), true_head)

    return load


@pytest.mark.parametrize("name", WRITERS)
def test_every_table_gives_the_same_values_with_a_head_or_without(load, name):
    assert load(WRITERS[name]).fingerprint == load(classifier="fit").fingerprint == CLEAN


def test_npz_csv_and_parquet_give_the_same_classifier(cli, toy):
    source = [*toy.save("npz"), "method=blend"]
    cli.run("from_npz", *source)
    for name in ("csv", "parquet"):
        Path(name).mkdir()
        for part, pair in toy.parts.items():
            WRITERS[name](Path(name, part), *pair)
        cli.run(f"from_{name}", *source, f"data.features={name}")
        assert classifier_bytes(f"from_{name}") == classifier_bytes("from_npz")


def test_what_is_left_out_or_guessed_is_said(load):
    (note,) = load(WRITERS["clutter"]).notes
    assert all(word in note for word in ("unnamed column 0", "imageId", "sample", "'text' (text)"))
    assert load().feature_names == NAMES
    assert "from column '8'" in load(WRITERS["no header"]).notes[0]
    assert load().feature_names is None
    assert "Skipped line 1" in load(WRITERS["title and empty rows"]).notes[0]


def test_the_heads_width_settles_whether_other_numbers_are_features(load):
    assert load(as_csv(lambda x, y: wide(x, y).assign(weight=0.5))).fingerprint == CLEAN
    assert "'weight' counted as features too" in load(classifier="fit").notes[0]
    assert load(classifier="fit", features_key="emb_*").fingerprint == CLEAN


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_column_can_give_each_rows_part(load, tmp_path, suffix):
    words = {"train": "Train", "val": "dev", "test": "test"}
    frames = [wide(*pair).assign(subset=words[part]) for part, pair in TOY.parts.items()]
    mixed = pd.concat(frames).sort_index(kind="stable")
    getattr(mixed, f"to_{suffix}")(tmp_path / f"all.{suffix}")
    assert load().fingerprint == load(part_key="subset").fingerprint == CLEAN
    assert list(load(use_test=False).parts) == ["train", "val"]
    getattr(mixed.replace("dev", "holdout"), f"to_{suffix}")(tmp_path / f"all.{suffix}")
    with pytest.raises(InputError, match="row 1 has 'holdout'"):
        load(part_key="subset")


def test_folders_may_give_the_label_and_the_part(load, tmp_path):
    frames = [wide(*pair).assign(split=part) for part, pair in TOY.parts.items()]
    for order in (["label", "split"], ["split", "label"]):
        folder = tmp_path / order[0]
        pd.concat(frames).to_parquet(folder, partition_cols=order)
        for part, samples in load(features=str(folder)).parts.items():
            x, y = TOY.parts[part]
            assert samples.labels.tolist() == sorted(y)
            assert np.array_equal(all_rows(samples), x[y.argsort(kind="stable")])


def test_a_data_file_that_is_not_read_is_named(load, tmp_path):
    for name in ("holdout.csv", "eval_predictions.csv"):
        wide(*TOY.parts["val"]).to_csv(tmp_path / name)
    (tmp_path / "train_results.json").write_text('{"loss": 0.1}')
    (note,) = load(lambda path, x, y: path.name != "val" and as_csv()(path, x, y)).notes[:1]
    assert "eval_predictions.csv, holdout.csv. To use one, name it with data.val=NAME." in note
    assert load(val="holdout.csv").fingerprint == CLEAN


@pytest.mark.parametrize(
    "expected",
    [
        {"Xtrain": "train", "yTrain": "train", "valset": "val", "XTest": "test"},
        {"train": "train", "dev": "val", "eval": "test"},
        {"train": "train", "val": "val", "test": "test", "eval": None, "testData": None},
        {"trainData": "train", "trainLabels": "train", "evalLoss": None, "contest": None},
        {"train_bert": "train", "eval_bert": "val", "bestVal": None},
    ],
)
def test_names_are_given_their_parts(expected):
    assert assign_parts(expected) == {name: part for name, part in expected.items() if part}


def test_an_onnx_model_is_named(load, tmp_path):
    (tmp_path / "model.onnx").write_bytes(b"\x08\x08\x12\x07pytorch")
    with pytest.raises(InputError, match=r"an ONNX model.*weight="):
        load(as_csv(), classifier=str(tmp_path / "model.onnx"))


def test_the_head_decides_the_order_of_numbered_columns(load):
    bundle = load(as_csv(lambda x, y: wide(x, y).iloc[:, [3, 0, 8, 1, 7, 2, 6, 4, 5]]))
    assert (bundle.fingerprint, bundle.feature_names) == (CLEAN, NAMES)
    assert "order of their numbers" in bundle.notes[0]
    as_trained = load(as_csv(lambda x, y: wide(x, y).set_axis([*NAMES[::-1], "label"], axis=1)))
    assert (as_trained.fingerprint, as_trained.feature_names) == (CLEAN, NAMES[::-1])


def test_a_first_row_without_a_label_is_not_a_header(load):
    bundle = load(as_csv(lambda x, y: listed(x, [None, *y[1:]])))
    assert (len(bundle.train), len(bundle.notes)) == (70, 3)


def test_a_feature_whose_name_hints_at_labels_stays_a_feature(load, tmp_path):
    def more(x, y):
        return wide(x, y).assign(cabin_class=np.arange(len(y)) % 3, test_score=1)

    load(as_csv(more), classifier="fit")
    more(*TOY.parts["test"]).drop(columns="label").to_csv(tmp_path / "test.csv")
    bundle = load(classifier="fit")
    assert (bundle.feature_names, bundle.test) == ([*NAMES, "cabin_class", "test_score"], None)


def test_labels_are_stated_where_no_name_gives_them(load):
    write = as_csv(lambda x, y: wide(x, y).rename(columns={"label": "species"}))
    with pytest.raises(InputError, match=r"'species'.*data.labels_key=COLUMN"):
        load(write)
    assert load(labels_key="species").fingerprint == load(labels_key="-1").fingerprint == CLEAN


@pytest.mark.parametrize("write", [as_csv, as_parquet])
def test_missing_labels_and_a_table_without_any(load, tmp_path, write):
    load(write(lambda x, y: wide(x, pd.array(np.where(np.arange(len(y)) < 2, None, y), "Int64"))))
    write(lambda x, y: wide(x, y)[NAMES])(tmp_path / "test", *TOY.parts["test"])
    bundle = load()
    assert (len(bundle.train), bundle.test) == (69, None)
    assert "The test data is unlabelled" in " ".join(bundle.notes)


def with_cell(value, frame=wide, column="emb_2"):
    def edited(x, y):
        table = frame(x, y).astype({column: object})
        table.at[3, column] = value
        return table

    return edited


def other_ids(path, x, y):
    pd.DataFrame(x).assign(id=range(len(y))).to_csv(f"{path}.csv", index=False)
    pd.DataFrame({"id": range(len(y)), "label": y})[::-1].to_csv(f"{path}_labels.csv", index=False)


def other_names(path, x, y):
    wide(x, y).rename(columns={"emb_3": f"{path.name}s"}).to_csv(f"{path}.csv")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (as_csv(with_cell("1.5 kg")), "line 5: '1.5 kg' in column 'emb_2' is not a number"),
        (as_csv(with_cell("1,234")), "line 5: '1,234'"),
        (as_csv(with_cell(None)), "row 3, column 'emb_2' is missing"),
        (as_parquet(with_cell(None)), "row 3, column 'emb_2' is missing"),
        (as_csv(with_cell([1, 2], listed, "embedding")), "line 5: the list .* has 2 numbers"),
        (as_parquet(with_cell([1, 2], listed, "embedding")), "row 3: the list .* has 2 numbers"),
        (as_csv(lambda x, y: listed(np.tile(x, 200), y, str)), "cut short"),
        (as_arrow(lambda x: x.reshape(-1, 2, 4).tolist()), "several lists a sample"),
        (as_csv(with_cell("é", column="label"), encoding="cp1252"), "line 5: the byte 0xe9"),
        (as_csv(lambda x, y: wide(x, y).assign(target=y)), "'label', 'target' could be the labels"),
        (as_csv(lambda x, y: wide(x, y).assign(split=y)), "taken to give each row's split"),
        (as_csv(lambda x, y: wide(x, y)[["label"]].assign(t="a")), "no column of numbers"),
        (as_csv(lambda x, y: wide(x, y).drop(columns="emb_7")), "taken from 'emb_0' to 'emb_6'"),
        (as_text(lambda text: text[:-30]), "line 72 has . values"),
        (as_text(lambda text: text + '"1,2\n'), "line 73: a quotation mark"),
        (as_text(lambda text: text + "1," * 8 + "Total\n"), "line 73: .* summary"),
        (as_text(lambda text: text.replace(".", ",")), "9 headings, but line 2 has 17"),
        (as_text(lambda text: text.partition("\n")[0]), "a header and no rows"),
        (as_csv(lambda x, y: wide(x, y).assign(price="$1.50")), "'price' is not a number"),
        (as_text(lambda text: gzip.compress(text.encode())[:-20]), "damaged or truncated"),
        (as_text(lambda _: b"PAR1 and no more"), "not a whole Parquet file"),
        (as_json(lambda text: text + '{"label": 1,\n'), "line 72: it is not valid JSON"),
        (as_json(lambda text: text + '{"label": "a"}'), "line 72: 'label' is text, but in line 1"),
        (as_json(lambda text: text + '{"t": "é"}', encoding="cp1252"), "line 72: the byte 0xe9"),
        (as_json(lambda t: re.sub(r"\[[^,]+", "[null", t, count=1)), "row 0, .* is missing"),
        (as_json(lambda t: t.replace("[", '["n/a", ', 1)), "line 1: 'n/a' in the list"),
        (lambda path, x, y: wide(x, y).to_json(f"{path}.json"), 'orient="records"'),
        (lambda path, x, y: wide(x, y).to_pickle(f"{path}.pkl"), "pickled DataFrame.*to_parquet"),
        (lambda path, *_: Path(f"{path}.db").touch(), "train.db is not in a format that is read"),
        (as_json(lambda text: "[1, 2]\n[3, 4]"), "line 1: .* is not a JSON object"),
        (as_text(lambda _: b"\x89HDF\r\n\x1a\n"), "an HDF5 file.*numpy.savez"),
        (lambda path, *_: Path(f"{path}.xlsx").write_bytes(b"PK"), "an Excel workbook.*CSV"),
        (other_ids, "differ in their column 'id'"),
        (other_names, "lacks the features 'trains'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_cannot_be_read_says_why(load, tmp_path, write, cause):
    if "split" in cause:
        write(tmp_path / "all", *TOY.parts["train"])
        write = None
    with pytest.raises(InputError, match=cause):
        load(write)


@pytest.mark.parametrize(
    "name", ["clutter", "lists as text", "parquet", "parquet lists", "feather", "json lines"]
)
def test_damage_gives_a_clear_error_or_a_bundle(load, tmp_path, name):
    WRITERS[name](tmp_path / "train", *TOY.parts["train"])
    (path,) = tmp_path.glob("train.*")
    whole, generator, messages = path.read_bytes(), np.random.default_rng(0), []
    for attempt in range(60):
        damaged, place = bytearray(whole), generator.integers(len(whole))
        damaged[place : place + (4 if attempt % 3 else len(whole))] = generator.bytes(4)
        path.write_bytes(damaged)
        try:
            load()
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 15
    assert all(str(path) in message for message in messages)


def test_predict_matches_columns_by_name_also_through_a_bundle(cli):
    for part, pair in TOY.parts.items():
        WRITERS["csv"](Path(part), *pair)
    cli("convert", ".", "data.classifier=fit", "--out", "bundle")
    cli.run("run", "data.features=bundle", "method=shift")
    assert json.loads(Path("run/classes.json").read_text())["features"] == NAMES
    x, y = TOY.parts["test"]
    np.save("plain.npy", x)
    expected = cli("predict", "run", "plain.npy").out
    assert len(list(csv.DictReader(io.StringIO(expected)))) == 3 * len(y)
    for name in ("other column orders", "no header", "parquet clutter", "lists as text"):
        Path(name).mkdir()
        WRITERS[name](Path(name, "new"), x, y)
        assert cli("predict", "run", *Path(name).iterdir()).out == expected
    other_names(Path("new"), x, y)
    assert "lacks the features 'emb_3', and has 'news'" in cli.refusal("predict", "run", "new.csv")


def grouped_arrays(path, x, y):
    np.savez(path, x, y, patient=patients(path, y))


def patients(path, y):
    return np.arange(len(y)) // 2 + {"train": 0, "val": 34, "test": 99}[path.name]


def grouped_table(path, x, y):
    wide(x, y).assign(patient=patients(path, y)).to_csv(f"{path}.csv", index=False)


@pytest.mark.parametrize("write", [grouped_arrays, grouped_table])
def test_a_stated_column_or_array_gives_each_rows_group(load, write):
    bundle = load(write, groups_key="patient", classifier="fit")
    assert bundle.train.features.width == 8
    assert bundle.val.groups.tolist() == (np.arange(20) // 2).tolist()
    assert any("4 of 24 validation rows" in note for note in bundle.notes)
    with pytest.raises(InputError, match="no column or array 'ward'"):
        load(groups_key="ward")


def test_a_class_labels_names_are_matched_to_the_heads(load, tmp_path):
    np.savez(tmp_path / "head.npz", weight=TOY.weight, bias=TOY.bias, class_names=[*"abc"])

    def write(path, x, y):
        names = {"train": "acb", "val": "cab", "test": "abc"}[path.name]
        saved_to_disk(path, x, [names.index("abc"[label]) for label in y], [*names])

    assert load(write).fingerprint == CLEAN

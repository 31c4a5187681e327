import pandas as pd
import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.tables.texts import read_text_parts

TEXTS = ['"Where" is it, then?', "lost; stolen", "5 | 6", "café, 2 cups", "top up", "fee"]
LABELS = ["a long, long class name", "b", "b", "a long, long class name", "b", "b"]
FRAME = pd.DataFrame({"text": TEXTS, "label": LABELS})


def unquoted(path):
    lines = [f"{text}\t{label}\r\n\r\n" for text, label in zip(TEXTS, LABELS, strict=True)]
    path.with_suffix(".tsv").write_bytes("".join(lines).encode("utf-16"))


WRITERS = {
    "csv": lambda path: FRAME.to_csv(path.with_suffix(".csv")),
    "semicolons": lambda path: FRAME.iloc[:, ::-1].to_csv(f"{path}.csv", sep=";", index=False),
    "tsv": lambda path: FRAME.to_csv(path.with_suffix(".tsv"), sep="\t", index=False),
    "tsv without a header or quoting": unquoted,
    "other headings": lambda path: FRAME.to_csv(f"{path}.csv", header=["ask", "kind"], index=False),
    "json lines": lambda path: FRAME.to_json(f"{path}.jsonl", orient="records", lines=True),
    "feather": lambda path: FRAME.to_feather(path.with_suffix(".feather")),
    "a title": lambda path: path.with_suffix(".csv").write_text(f"May,,\n{FRAME.to_csv()}"),
    "parquet": lambda path: FRAME.assign(note="x").to_parquet(path.with_suffix(".parquet")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_texts_and_labels(tmp_path, name):
    for part in ("train", "dev"):
        WRITERS[name](tmp_path / part)
    parts = read_text_parts(tmp_path)
    assert list(parts) == ["train", "val"]
    for samples in parts.values():
        assert (samples.texts, samples.labels.tolist()) == (TEXTS, LABELS)


def test_one_table_with_a_split_column_and_stated_columns(tmp_path):
    frame = pd.DataFrame({"a": "line\nbreak", "b": TEXTS, "c": range(6), "d": [3, 4] * 3})
    frame.assign(split=["train", "test"] * 3).to_csv(tmp_path / "all.tsv", sep="\t", index=False)
    with pytest.raises(InputError, match="--labels-key"):
        read_text_parts(tmp_path)
    test = read_text_parts(tmp_path, "b", "d")["test"]
    assert (test.texts, test.labels.tolist()) == (TEXTS[1::2], [4, 4, 4])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"text,label\na,b\nc,d,e\nf,g\n", "line 3 has 3 values"),
        (b"text,label\ncaf\xe9,b\n", "line 2: the byte 0xe9"),
        (b'text,label\n"a,b\nc,d\n', "line 2: a quotation mark"),
        (b"text,label\n", "no training rows"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(tmp_path, content, cause):
    (tmp_path / "train.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text_parts(tmp_path)


def test_validation_texts_need_no_training_texts(tmp_path):
    FRAME.to_csv(tmp_path / "dev.csv")
    assert list(read_text_parts(tmp_path)) == ["val"]
    FRAME.to_csv(tmp_path / "everything.csv")
    with pytest.raises(InputError, match="no table with 'train'"):
        read_text_parts(tmp_path)

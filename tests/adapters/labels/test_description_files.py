import pytest

from alphanet_pl import InputError
from alphanet_pl.adapters.labels.descriptions import read_description_file
from alphanet_pl.core.classes import Classes

CLASSES = Classes([0, 1, 2], ["fish; live", "café, bar", "fee"])


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ('0,"a ""big""; fish, alive"\n1,coffee', "utf-8"),
        (
            'Class\tText\r\nfish; live\ta "big"; fish, alive\r\n\r\ncafé, bar\tcoffee\r\nfee\t',
            "utf-16",
        ),
        ('sep=;\n1;coffee;;\n;;\n"fish; live";"a ""big""; fish, alive"\n', "utf-8-sig"),
        ('My list\rtext,label,x\rcoffee,"café, bar",y\r"a ""big""; fish, alive",0', "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, content, encoding):
    (tmp_path / "texts").write_bytes(content.encode(encoding))
    texts = read_description_file(tmp_path / "texts", CLASSES)
    assert texts == {0: 'a "big"; fish, alive', 1: "coffee"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("fee,a\nfees,b", "line 2: 'fees'"),
        ("fee,a\n2,b", "has a text already"),
        ("fee", "no class"),
        ("fee,a, b", "in quotes"),
    ],
)
def test_the_line_at_fault_is_named(tmp_path, content, cause):
    (tmp_path / "texts").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_description_file(tmp_path / "texts", CLASSES)


@pytest.mark.parametrize(
    "content",
    [
        'No.;Name;Long description\n1;"fish; live";alive\n2;fee;money',
        "Descriptions,classId,className\nalive,1,fish; live\nmoney,2,fee",
        "Category Name,Meaning\nfish; live,alive\nfee,money",
        "Species,Definition\nfish; live,alive\nfee,money",
        "label,name,text\n0,fish; live,alive\n2,Fees,money",
        "id,title,description\n1,fish; live,alive\n2,fee,money",
        "id,text\n0,alive\n2,money",
    ],
)
def test_names_decide_which_column_gives_the_class(tmp_path, content):
    (tmp_path / "texts").write_text(content)
    assert read_description_file(tmp_path / "texts", CLASSES) == {0: "alive", 2: "money"}


def test_a_serial_number_alone_is_not_taken_for_a_label(tmp_path):
    (tmp_path / "texts").write_text("id,name,text\n1,Live fish,alive\n2,Cafe,coffee")
    with pytest.raises(InputError, match="'id' counts from 1"):
        read_description_file(tmp_path / "texts", CLASSES)

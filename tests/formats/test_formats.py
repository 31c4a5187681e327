import io
import pickle
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch

from alphanet_pl import InputError
from alphanet_pl.adapters.data_settings import DataSettings
from alphanet_pl.adapters.files.bundle_folder import write_bundle
from alphanet_pl.adapters.files.loading import load_bundle
from alphanet_pl.formats.containers import open_container
from alphanet_pl.methods.alphanet_settings import AlphaNetSettings
from alphanet_pl.methods.fitting import fit_method
from alphanet_pl.methods.interface import Resources
from alphanet_pl.runs.outcome import problem_of
from tests.toy import Payload, Toy, all_rows
from tests.writers import WRITERS


def written(folder, toy, name):
    toy.save(folder / "usual")
    if name == "own":
        write_bundle(toy.bundle(), folder / "features")
        return DataSettings(features=str(folder / "features"))
    (folder / "features").mkdir()
    WRITERS[name](folder / "features", toy.parts)
    return DataSettings(
        features=str(folder / "features"), classifier=str(folder / "usual/head.npz")
    )


def trained(bundle):
    problem = problem_of(bundle, 0, Resources())
    return bundle.fingerprint, fit_method(problem, AlphaNetSettings(epochs=1)).head.as_bytes()


@pytest.fixture(scope="module")
def from_arrays():
    return trained(Toy().bundle())


@pytest.mark.parametrize("name", [*WRITERS, "own"])
def test_every_format_gives_the_same_classifier(toy, tmp_path, from_arrays, name):
    assert trained(load_bundle(written(tmp_path, toy, name), None)) == from_arrays


@pytest.mark.parametrize("name", [*WRITERS, "own"])
def test_damage_gives_a_clear_error_or_a_checked_bundle(tmp_path, name):
    settings = written(tmp_path, Toy(counts=(20, 3, 2), width=2, each=1), name)
    generator, files = np.random.default_rng(0), sorted(Path(settings.features).iterdir())
    refused = 0
    for attempt in range(120):
        path = files[generator.integers(len(files))]
        whole = path.read_bytes()
        damaged, place = bytearray(whole), generator.integers(len(whole))
        match attempt % 4:
            case 0:
                del damaged[place:]
            case 1:
                damaged[place] = generator.integers(256)
            case 2:
                damaged[place : place + 8] = generator.choice(
                    [b"\xff" * 8, b"\x7f" * 8, b"9999999 "]
                )
            case 3:
                del damaged[place : place + generator.integers(1, 9)]
        path.write_bytes(damaged)
        message = ""
        try:
            assert all_rows(load_bundle(settings, None).train).isfinite().all()
        except InputError as error:
            message, refused = str(error), refused + 1
        assert not message or str(tmp_path) in message
        path.write_bytes(whole)
    assert refused > 40


def _in_npy(path, content):
    with path.open("wb") as file:
        np.save(file, np.array([content, None], dtype=object))


def _in_tensor(path, content):
    class Storage:
        def __reduce__(self):
            return torch.storage._load_from_bytes, (pickle.dumps(content),)

    path.write_bytes(pickle.dumps({"feats": Storage()}))


@pytest.mark.parametrize(
    "write",
    [
        lambda path, content: path.write_bytes(pickle.dumps({"feats": content})),
        lambda path, content: path.write_bytes(pickle.dumps(content, 0)),
        lambda path, content: torch.save({"weight": content}, path),
        _in_npy,
        _in_tensor,
    ],
    ids=["pickle", "text pickle", "torch", "npy", "inside a tensor"],
)
@pytest.mark.parametrize("file", ["train.npz", "head.npz"])
def test_a_foreign_callable_is_named_and_never_run(toy, tmp_path, write, file):
    toy.save(tmp_path)
    write(tmp_path / file, Payload(tmp_path / "marker"))
    with pytest.raises(InputError, match=f"{file}.*mkdir"):
        load_bundle(DataSettings(features=str(tmp_path), classifier=f"{tmp_path}/head.npz"), None)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    ("shape", "cause"), [((10**6, 10**4), "truncated"), ((10**12, 10**6), "limit")]
)
@pytest.mark.parametrize("zipped", [False, True])
def test_a_header_that_claims_too_much_is_refused(tmp_path, shape, cause, zipped):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "big").write_bytes(header.getvalue() + bytes(64))
    if zipped:
        with zipfile.ZipFile(tmp_path / "big", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("x.npy", header.getvalue())
    with pytest.raises(InputError, match=cause):
        open_container(tmp_path / "big")


def test_a_structure_that_repeats_itself_is_not_unfolded(tmp_path):
    nested, row = {"x": 1}, list(range(50_000))
    for _ in range(30):
        nested = dict.fromkeys(range(50), nested)
    content = {"nested": nested, "rows": [row] * 50_000, "kept": np.arange(3)}
    (tmp_path / "deep").write_bytes(pickle.dumps(content))
    container = open_container(tmp_path / "deep")
    assert container.arrays["kept"].tolist() == [0, 1, 2]
    assert sum(array.size for array in container.arrays.values()) < 10**6


def test_a_key_that_is_a_deep_tuple_is_not_hashed(tmp_path):
    steps = b"\x80\x02})" + pickle.TUPLE1 * 200_000 + b"K\x01sU\x01aK\x02s."
    (tmp_path / "deep").write_bytes(steps)
    assert open_container(tmp_path / "deep").numbers["a"] == 2


def test_compressed_content_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr("alphanet_pl.formats.archives.MAX_UNPACKED_BYTES", 10**5)
    (tmp_path / "big").write_bytes(zlib.compress(pickle.dumps(np.zeros(10**5))))
    with pytest.raises(InputError, match="limit"):
        open_container(tmp_path / "big")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"class,x\n1,2\n", "is not a NumPy"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (zlib.compress(b"some text"), "unpack it"),
        (zlib.compress(pickle.dumps(np.arange(99)))[:-9], "damaged"),
    ],
)
def test_only_a_damaged_file_is_called_so(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_container(tmp_path / "file")


def test_a_list_of_labels_may_have_gaps(tmp_path):
    (tmp_path / "file").write_bytes(pickle.dumps({"y": ["a", None, -1]}))
    assert open_container(tmp_path / "file").arrays["y"].tolist() == ["a", None, -1]


@pytest.mark.parametrize(
    "dtype", [torch.float16, torch.bfloat16, torch.float64, torch.float8_e4m3fn, torch.float8_e5m2]
)
def test_other_precisions_are_read_exactly(toy, tmp_path, dtype):
    features = torch.from_numpy(toy.parts["train"][0]).to(dtype)
    torch.save({"x": features, "y": toy.parts["train"][1]}, tmp_path / "data.pt")
    torch.save(
        {"weight": torch.from_numpy(toy.weight).to(dtype), "bias": None}, tmp_path / "head.pt"
    )
    bundle = load_bundle(
        DataSettings(features=str(tmp_path / "data.pt"), classifier=str(tmp_path / "head.pt")), None
    )
    assert torch.equal(all_rows(bundle.train), features.float())
    assert torch.equal(bundle.head.weight, torch.from_numpy(toy.weight).to(dtype).float())
    assert not bundle.head.bias.any()

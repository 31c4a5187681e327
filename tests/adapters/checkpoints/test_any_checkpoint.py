"""Whatever PyTorch and NumPy save around a head, we read that head and export changes no more."""

import argparse
import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import pickle
import random
import types
import warnings
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch

from alphanet_pl.adapters.checkpoints.export import export_head
from alphanet_pl.adapters.checkpoints.loading import open_head
from alphanet_pl.core.head import Head

# PyTorch warns of its own quantised, sparse and half-complex tensors.
pytestmark = pytest.mark.filterwarnings("ignore:::torch", "ignore::UserWarning")
CLASSES, WIDTH = 5, 7
Pair = collections.namedtuple("Pair", "first second")
TORCH_TYPES = [
    getattr(torch, name)
    for name in [
        "float64",
        "float16",
        "bfloat16",
        "int64",
        "int32",
        "int16",
        "int8",
        "uint8",
        "uint16",
        "uint32",
        "uint64",
        "bool",
        "complex32",
        "complex64",
        "complex128",
        "float8_e4m3fn",
        "float8_e5m2",
        "float8_e4m3fnuz",
    ]
]
NUMPY_TYPES = [
    *[
        "?",
        "i1",
        ">i4",
        "u8",
        "f2",
        ">f8",
        "g",
        "c8",
        "G",
        "U3",
        "S2",
        "O",
        "M8[s]",
        "m8[D]",
        "V4",
        "i4,f8",
        "i4,O",
        "T",
    ]
]


class Marked(torch.Tensor):
    pass


class Settings(dict):
    pass


class Stage(enum.Enum):
    FIT = 1


@dataclasses.dataclass
class Config:
    rate: float


def with_attribute(tensor):
    tensor.note = {"made by": "a test"}
    return tensor


def cycle():
    loop = {"name": "loop", "items": []}
    loop["items"] += [loop, loop["items"]]
    return loop


def nest(value, depth):
    for level in range(depth):
        value = {"in": value} if level % 2 else [value, None]
    return value


def optimiser():
    layer = torch.nn.Linear(WIDTH, CLASSES)
    adam = torch.optim.Adam(layer.parameters())
    layer.weight.grad = torch.ones_like(layer.weight)
    adam.step()
    return adam.state_dict()


VALUES = [
    *(lambda dtype=dtype: torch.arange(6).view(2, 3).to(dtype) for dtype in TORCH_TYPES),
    *(lambda dtype=dtype: np.ones((3, 2), dtype) for dtype in NUMPY_TYPES if dtype != "V4"),
    *(lambda dtype=dtype: np.zeros((0, 3), dtype) for dtype in NUMPY_TYPES),
    *(lambda dtype=dtype: np.zeros(1, dtype)[0] for dtype in NUMPY_TYPES),
    lambda: torch.empty(0, 4),
    lambda: torch.tensor(2.5),
    lambda: torch.zeros(1, 1).expand(2000, 2000),
    lambda: torch.rand(2, 3, 4).permute(2, 0, 1)[1:],
    lambda: torch.rand(3, dtype=torch.cfloat).conj(),
    lambda: torch.eye(3).to_sparse(),
    lambda: torch.eye(3).to_sparse_csr(),
    lambda: torch.quantize_per_tensor(torch.rand(4), 0.1, 3, torch.quint8),
    lambda: torch.quantize_per_channel(
        torch.rand(2, 3), torch.rand(2) + 0.1, torch.tensor([0, 1]), 0, torch.qint8
    ),
    lambda: torch.empty(3, 3, device="meta"),
    lambda: with_attribute(torch.rand(3)),
    lambda: with_attribute(torch.nn.Parameter(torch.rand(3))),
    lambda: torch.rand(3).as_subclass(Marked),
    lambda: [torch.rand(2), torch.rand(3), torch.tensor(1)],
    lambda: (torch.Size([2, 3]), torch.device("cpu"), torch.float16, torch.__version__),
    lambda: torch.nn.Sequential(torch.nn.Linear(WIDTH, CLASSES), torch.nn.ReLU()),
    lambda: [torch.rand(CLASSES, WIDTH), torch.rand(3)],
    torch.get_rng_state,
    optimiser,
    lambda: np.arange(3000.0),
    lambda: np.random.rand(2, 3, 4).transpose(1, 0, 2),
    lambda: np.asfortranarray(np.random.rand(3, 4)),
    lambda: np.ma.masked_less(np.arange(4), 2),
    lambda: np.array([{"a": 1}, None, np.arange(2)], dtype=object),
    lambda: (np.dtype("f4"), np.float32, np.array(3), np.str_("")),
    np.random.get_state,
    lambda: np.random.default_rng(0).bit_generator.state,
    random.getstate,
    lambda: collections.defaultdict(list, a=[1]),
    lambda: collections.Counter("abca"),
    lambda: collections.deque([1, 2], maxlen=3),
    lambda: collections.OrderedDict(b=1, a=None),
    lambda: ({1, 2}, frozenset({(1, 2)}), set()),
    lambda: {(1, 2): "a", b"key": 1, None: 2, 1.5: 3, Stage.FIT: 4, 10**30: 5, frozenset(): 6},
    lambda: (b"", b"\x00\xff" * 200, bytearray(b"ab"), bytearray(), 1j, range(3), slice(2), ...),
    lambda: ["é\n\\", "x" * 5000, 10**40, float("inf"), [], [[]], [[1], [2, 3]], [[10**30]]],
    lambda: argparse.Namespace(lr=0.1, layers=[1, 2]),
    lambda: types.SimpleNamespace(a=np.arange(2)),
    lambda: Pair(1, torch.rand(2)),
    lambda: Settings(a=1),
    lambda: (Config(0.1), Stage.FIT, Path("a/b"), len),
    lambda: (datetime.datetime(2020, 1, 2), decimal.Decimal(1), fractions.Fraction(1, 3)),
    cycle,
    lambda: nest(torch.rand(2), 60),
]


def save_with_pytorch(**options):
    return lambda content, path, protocol: torch.save(
        content, path, pickle_protocol=max(1, protocol), **options
    )


def load_with_pytorch(path):
    return torch.load(path, weights_only=False)


FORMATS = {
    "zip": (save_with_pytorch(), load_with_pytorch),
    "legacy": (save_with_pytorch(_use_new_zipfile_serialization=False), load_with_pytorch),
    "pickle": (
        lambda content, path, protocol: path.write_bytes(pickle.dumps(content, protocol)),
        lambda path: pickle.loads(path.read_bytes()),
    ),
    "joblib": (
        lambda content, path, protocol: joblib.dump(content, path, protocol % 2, protocol),
        joblib.load,
    ),
}
HEADS = [
    lambda tensor: tensor,
    lambda tensor: tensor.double(),
    lambda tensor: tensor.bfloat16(),
    lambda tensor: tensor.half(),
    lambda tensor: tensor.t().contiguous().t(),
    lambda tensor: torch.stack([tensor + 1, tensor])[1],
    lambda tensor: with_attribute(torch.nn.Parameter(tensor)),
    lambda tensor: tensor.as_subclass(Marked),
    lambda tensor: tensor.numpy(),
    lambda tensor: np.asfortranarray(tensor.double().numpy()),
]
HOLDERS = [dict, collections.OrderedDict, Settings, lambda s: collections.defaultdict(list, s)]


def described(value, open_ids=()):
    """A value in a form that can be compared."""
    if id(value) in open_ids:
        return "a cycle"
    open_ids = (*open_ids, id(value))
    if isinstance(value, torch.Tensor):
        kind = type(value), value.dtype, value.shape, value.layout, described(vars(value))
        if value.is_meta:
            return kind
        dense = value.dequantize() if value.is_quantized else value.detach().to_dense()
        return kind, dense[:9].resolve_conj().to(
            torch.cdouble
        ).numpy().tobytes() if dense.ndim else dense.item()
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.shape, repr(value.tolist())
    if isinstance(value, torch.nn.Module):
        return described(value.state_dict())
    if isinstance(value, dict):
        return type(value), [(key, described(item, open_ids)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return type(value), [described(item, open_ids) for item in value]
    return repr(value)


def survives(value, save, load, path, protocol):
    """The libraries cannot save and load every value in every format themselves."""
    try:
        save(value, path, protocol)
        load(path)
    except Exception:
        return False
    return True


def as_float(values):
    return torch.as_tensor(values).detach().as_subclass(torch.Tensor).float()


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("name", FORMATS)
def test_we_read_the_head_that_its_library_reads_and_export_changes_no_more(
    tmp_path, name, protocol
):
    generator, (save, load) = random.Random(f"{name} {protocol}"), FORMATS[name]
    torch.manual_seed(protocol)
    np.random.seed(protocol)
    with warnings.catch_warnings(action="ignore"):
        values = [make() for make in VALUES]
        values = [v for v in values if survives(v, save, load, tmp_path / "trial", protocol)]
    assert len(values) > 0.85 * len(VALUES)
    generator.shuffle(values)
    for turn, form in enumerate(HEADS):
        source, out = tmp_path / f"{turn}.pt", tmp_path / f"{turn}-new.pt"
        state = {"fc.weight": torch.randn(CLASSES, WIDTH), "fc.bias": torch.randn(CLASSES)}
        state = generator.choice(HOLDERS)({key: form(value) for key, value in state.items()})
        entries = [(f"entry{i}", value) for i, value in enumerate(values[turn :: len(HEADS)])]
        entries.insert(generator.randrange(len(entries)), ("model", state))
        save(dict(entries), source, protocol)

        before, head = load(source), open_head(source, None, width=WIDTH, classes=CLASSES).head()
        weight, bias = map(as_float, before.pop("model").values())
        assert torch.equal(head.weight, weight)
        assert torch.equal(head.bias, bias)

        new = Head(torch.randn_like(weight).bfloat16().float(), -bias)
        export_head(new, head.digest, source, out)
        after = load(out)
        torch.testing.assert_close(
            [*map(as_float, after.pop("model").values())], [new.weight, new.bias]
        )
        assert described(after) == described(before)


@pytest.mark.parametrize("as_stored", [torch.clone, torch.Tensor.numpy], ids=["tensor", "array"])
def test_an_export_can_be_mapped_with_calculated_offsets(tmp_path, as_stored):
    config = pytest.importorskip("torch.utils.serialization.config")
    torch.manual_seed(0)
    others = {f"body{size}": torch.randn(size) for size in (3, 16, 0, 12, 100, 13, 28, 64, 11)}
    head = Head(torch.randn(CLASSES, WIDTH), torch.randn(CLASSES))
    state = {"fc.weight": as_stored(head.weight), "fc.bias": as_stored(head.bias)}
    torch.save(state | others, tmp_path / "old.pt")
    new = Head(head.weight + 1, head.bias - 1)
    export_head(new, head.digest, tmp_path / "old.pt", tmp_path / "new.pt")
    with config.patch({"load.calculate_storage_offsets": True}):
        loaded = torch.load(tmp_path / "new.pt", mmap=True, weights_only=False)
    assert all(torch.equal(loaded[key], value) for key, value in others.items())
    assert torch.equal(torch.as_tensor(loaded["fc.weight"]), new.weight)
    with zipfile.ZipFile(tmp_path / "new.pt") as archive:
        assert archive.testzip() is None


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_any_array_may_stand_beside_a_head_in_an_npz(tmp_path, save):
    others = {
        f"entry{index}": value
        for index, value in enumerate(make() for make in VALUES)
        if type(value) is np.ndarray
    }
    others["wide"] = np.zeros(1, [(f"field{index}", "f4") for index in range(900)])
    head = Head(torch.randn(CLASSES, WIDTH), torch.randn(CLASSES))
    save(tmp_path / "old.npz", weight=head.weight.numpy(), bias=head.bias.numpy(), **others)
    new = Head(-head.weight, -head.bias)
    export_head(new, head.digest, tmp_path / "old.npz", tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz", allow_pickle=True, max_header_size=10**6) as after:
        assert np.array_equal(after["weight"], new.weight.numpy())
        assert all(described(after[key]) == described(value) for key, value in others.items())

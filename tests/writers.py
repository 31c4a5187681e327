"""One data set, written in every format that is read."""

import pickle
from functools import partial

import numpy as np
import safetensors.numpy
import torch


def _each_part(write, name):
    def write_all(folder, parts):
        for part, (features, labels) in parts.items():
            write(folder / name.format(part), features, labels)

    return write_all


def _dump(path, content, protocol=4):
    path.write_bytes(pickle.dumps(content, protocol))


def _arrays(path, features, labels, protocol=4):
    _dump(
        path, {"feats": features, "labels": labels, "idxs": np.arange(len(labels))[::-1]}, protocol
    )


def _numpy_1(path, features, labels):
    _arrays(path, features, labels, protocol=2)
    path.write_bytes(path.read_bytes().replace(b"numpy._core", b"numpy.core"))


def _gpu_tensors(path, features, labels):
    _dump(path, {"feats": torch.from_numpy(features), "labels": labels.tolist()}, 3)
    content = path.read_bytes()
    assert b"\x03\x00\x00\x00cpu" in content
    # A device name of the same length, as the surrounding byte counts must hold.
    path.write_bytes(content.replace(b"\x03\x00\x00\x00cpu", b"\x03\x00\x00\x00mps"))


def _shards(folder, parts):
    for part, (features, labels) in parts.items():
        for index, rows in enumerate(
            np.array_split(np.arange(len(labels)), 12 if part == "train" else 1)
        ):
            _dump(
                folder / f"{part}_{index}.pkl",
                {"feats": torch.tensor(features[rows]), "labels": list(labels[rows])},
            )


def _npy(path, features, labels):
    np.save(path.with_name(f"X_{path.name}"), np.asfortranarray(features).astype(">f8"))
    np.save(path.with_name(f"y_{path.name}"), labels[:, None].astype(float))


def _one_file(folder, parts):
    arrays = {
        f"{key}_{part}": array
        for part, pair in parts.items()
        for key, array in zip("Xy", pair, strict=True)
    }
    np.savez(folder / "all.npz", **arrays)


def _legacy(path, features, labels):
    content = {
        "embeddings": torch.from_numpy(features.T.copy()).T,
        "targets": torch.from_numpy(labels),
    }
    torch.save(content, path, _use_new_zipfile_serialization=False)


WRITERS = {
    "npz": _each_part(lambda p, x, y: np.savez(p, features=x, labels=y), "{}.npz"),
    "compressed npz": _each_part(np.savez_compressed, "{}.npz"),
    "one npz": _one_file,
    "npy": _each_part(_npy, "{}.npy"),
    "pt": _each_part(
        lambda p, x, y: torch.save((torch.from_numpy(x), torch.from_numpy(y)), p), "{}.pt"
    ),
    "legacy pt": _each_part(_legacy, "{}.pt"),
    "safetensors": _each_part(
        lambda p, x, y: safetensors.numpy.save_file({"x": x, "y": y}, p), "{}.safetensors"
    ),
    "classifier-balancing": _each_part(_arrays, "{}feat_all.pkl"),
    "pickle 5": _each_part(partial(_arrays, protocol=5), "{}.pkl"),
    "NumPy 1 pickle": _each_part(_numpy_1, "{}.pkl"),
    "tensors from a GPU": _each_part(_gpu_tensors, "{}.pkl"),
    "lists": _each_part(
        lambda p, x, y: _dump(p, {"feats": x.tolist(), "labels": y.tolist()}), "{}.pkl"
    ),
    "shards": _shards,
}

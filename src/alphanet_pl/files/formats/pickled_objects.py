"""What stands in for the classes and functions that a pickle names."""

import re
from typing import Any

# Ordinary values. Nothing is made of them, but a file that has them is not said to hold code.
_PLAIN_NAMES = re.compile(
    r"builtins\.(set|frozenset|complex|range|slice|Ellipsis|list|tuple|dict|object|int|float|str"
    r"|bool)|collections\.deque|argparse\.Namespace|types\.SimpleNamespace|array\.\w+"
    r"|(pathlib|pathlib\._local)\.\w*Path|datetime\.\w+|decimal\.Decimal|fractions\.Fraction"
    r"|uuid\.UUID|numpy\.(ndarray|matrix|memmap|(rec\.)?recarray|record|bool_?|str_|object_)"
    r"|numpy\.(ma\.core\.(_mareconstruct|MaskedArray)|random\.[\w.]+|dtypes\.\w+)"
    r"|numpy\.core\._internal\._convert_to_stringdtype_kwargs"
    r"|(numpy|torch)\.(q?u?int|b?float|b?complex|bits)\d\w*"
    r"|torch\.(bool|Size|device|Tensor|per_\w+_affine|serialization\._get_layout)"
    r"|torch\.(_utils\._rebuild_\w+|nn\.parameter\.\w+|torch_version\.TorchVersion)"
)
_TENSOR_KINDS = {
    "torch._utils._rebuild_sparse_tensor": "a sparse tensor",
    "torch._utils._rebuild_nested_tensor": "a nested tensor",
    "torch._utils._rebuild_meta_tensor_no_storage": "a tensor without values (on the meta device)",
    "torch._utils._rebuild_wrapper_subclass": "a tensor that only its own class can decode",
    "numpy.ma.core._mareconstruct": "a masked array",
}


class Foreign:
    """A class, a function or what either would give. It keeps what it is handed, and does nothing.

    `fields` are a tuple's, `entries` a dictionary's, `members` a list's and `state` an object's.
    """

    def __init__(self, name: str, fields: Any = ()) -> None:
        self.name, self.fields = name, fields
        self.state: Any = None
        self.entries: dict[Any, Any] = {}
        self.members: list[Any] = []
        self.append, self.extend = self.members.append, self.members.extend

    def __call__(self, *_: object) -> "Foreign":
        return Foreign(self.name)

    @property
    def is_code(self) -> bool:
        return not _PLAIN_NAMES.fullmatch(self.name)

    @property
    def array_kind(self) -> str | None:
        """What it is, if it is an array of a kind that is not read."""
        is_sparse = self.name.startswith("scipy.sparse.")
        return "a sparse matrix" if is_sparse else _TENSOR_KINDS.get(self.name)


def instance_of(cls: Any, fields: Any) -> Foreign:
    return Foreign(cls.name if isinstance(cls, Foreign) else "builtins.object", fields)


def reconstructed(cls: Any, _base: Any, content: Any) -> Foreign:
    """An instance as protocols 0 and 1 give it, with the content of its built-in base."""
    instance = instance_of(cls, content if isinstance(content, tuple | list) else ())
    instance.entries = content if isinstance(content, dict) else {}
    return instance


def plain_key(key: Any) -> Any:
    """Other keys are never hashed: a nested tuple's hash can take for ever, or end the process."""
    return key if key is None or isinstance(key, str | int | float) else object()


def dictionary(content: Any = ()) -> dict[Any, Any]:
    if isinstance(content, dict):
        return content
    return {plain_key(key): value for key, value in content}

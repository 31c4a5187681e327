"""Which code a run was made with: this package's version and commit, and the user's own code.

Nothing here imports a user's module. Its source is only located and parsed.
"""

import ast
import importlib.util
import inspect
import re
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, reduce
from importlib.machinery import ModuleSpec, PathFinder
from importlib.metadata import version
from pathlib import Path
from typing import Any

from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.settings import TARGET

# Their versions are recorded, or else they are part of Python.
_NOT_THE_USERS = {
    *("alphanet_pl", "torch", "lightning", "torchmetrics", "hydra", "numpy"),
    *sys.stdlib_module_names,
}


def describe_code(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return `metrics["code"]` for a run with these settings.

    It holds the package's `version`, its `commit` (or None if that is unknown), and in `targets`
    a hash for each `_target_` in the settings that names the user's own code.
    """
    hashes = {target: _hash_target(target) for target in sorted({*_find_targets(settings)})}
    targets = {target: digest for target, digest in hashes.items() if digest is not None}
    return {"version": _version(), "commit": _commit(), "targets": targets}


def _find_targets(config: Any) -> Iterator[str]:
    if isinstance(config, Mapping):
        if isinstance(config.get(TARGET), str):
            yield config[TARGET]
        config = list(config.values())
    for value in config if isinstance(config, list) else ():
        yield from _find_targets(value)


@cache
def _version() -> str:
    return version("alphanet-pl")


@cache
def _commit() -> str | None:
    """Return the commit, followed by "-dirty" if the package has uncommitted changes.

    A clone is asked directly, because an editable install keeps the version it was installed at.
    """
    source = Path(__file__).resolve().parents[2]
    if source.name == "src" and (source.parent / ".git").exists():
        git = ["git", "--no-optional-locks", "--git-dir=.git", "--work-tree=."]
        status = [*git, "status", "--porcelain=v2", "--branch", "-uno", "--", "src", "conf"]
        with suppress(OSError, subprocess.SubprocessError):
            lines = subprocess.run(
                status, cwd=source.parent, capture_output=True, check=True, timeout=30
            ).stdout.splitlines()
            is_dirty = any(not line.startswith(b"#") for line in lines)
            return lines[0].split()[-1].decode() + ("-dirty" if is_dirty else "")
    # A version from git looks like 0.2.1.dev9+g1a2b3c4d5, and ends in .dDATE if it was dirty.
    found = re.search(r"\+g([0-9a-f]+)(\.d\d+)?", _version())
    return found and found[1] + ("-dirty" if found[2] else "")


def _hash_target(target: str) -> str | None:
    """Hash the module that defines a target, and the user's modules that it imports, in turn.

    Return None if the target is not the user's own, or if its source cannot be found.
    """
    package, *names = target.split(".")
    if package in _NOT_THE_USERS:
        return None
    digests: dict[str, str] = {}
    waiting = [target]
    while waiting:
        spec = _find_module(waiting.pop(), package)
        if spec and spec.name not in digests and (source := _read_source(spec)):
            digests[spec.name] = source.digest
            waiting += source.imports
    if digests:
        return digest_of(sorted(digests.items()))
    # In a notebook there is no file, but the definition itself is at hand.
    with suppress(KeyError, AttributeError, OSError, TypeError):
        return digest_of(inspect.getsource(reduce(getattr, names, sys.modules[package])))
    return None


def _find_module(path: str, own_package: str) -> ModuleSpec | None:
    """Find the innermost module along a dotted path, unless it belongs to an installed library."""
    package, *names = path.split(".")
    if package in _NOT_THE_USERS:
        return None
    if package == "__main__":
        script = getattr(sys.modules[package], "__file__", None)
        return ModuleSpec(package, None, origin=script)
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return None
    if spec is None or (package != own_package and _is_installed(spec)):
        return None
    for name in names:
        folders = list(spec.submodule_search_locations or ())
        # By its last name alone, as a namespace package would look for its parent in sys.modules.
        if not (inner := PathFinder.find_spec(name, folders)):
            break
        within = [str(Path(folder, name)) for folder in folders]
        is_package = inner.submodule_search_locations is not None
        spec = ModuleSpec(f"{spec.name}.{name}", None, origin=inner.origin)
        spec.submodule_search_locations = within if is_package else None
    return spec


def _is_installed(spec: ModuleSpec) -> bool:
    location = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    in_environment = location.is_relative_to(sysconfig.get_path("purelib"))
    return in_environment or not {"site-packages", "dist-packages"}.isdisjoint(location.parts)


@dataclass(frozen=True)
class _Source:
    """A hash of a module's code, and the dotted paths that it imports."""

    digest: str
    imports: list[str]


# By file: the spec of the module as it was loaded, and its source at that time.
_sources: dict[str, tuple[object, _Source]] = {}


def _read_source(spec: ModuleSpec) -> _Source | None:
    """Parse a module's file, or return None if it has none.

    A loaded module is read only once: editing its file does not change the code that is running.
    """
    if spec.origin is None:
        return None
    loaded = getattr(sys.modules.get(spec.name), "__spec__", None)
    if loaded is None or _sources.get(spec.origin, (None,))[0] is not loaded:
        try:
            content = Path(spec.origin).read_bytes()
        except OSError:
            return None
        _sources[spec.origin] = loaded, _parse(content, spec.parent or "")
    return _sources[spec.origin][1]


def _parse(content: bytes, package: str) -> _Source:
    """Hash source code without its comments and layout, and list what it imports anywhere."""
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # such as a compiled extension
        return _Source(digest_of(content), [])
    imports = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                imports += [f"{module}.{alias.name}" for alias in node.names]
    return _Source(digest_of(ast.unparse(tree)), imports)

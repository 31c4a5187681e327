"""Matching feature columns by name."""

from collections.abc import Sequence
from dataclasses import replace

from alphanet_pl.core.classes import as_it_looks
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.errors import InputError, listed


def are_default_names(names: Sequence[str]) -> bool:
    """Return True for the names 0, 1, 2… that unnamed columns are given."""
    return all(name == str(index) for index, name in enumerate(names))


def in_numeric_order(names: Sequence[str]) -> list[str] | None:
    """Sort a series of names such as f0, f1, f2… by number. Return None for other names."""
    stems = {name.rstrip("0123456789") for name in names}
    if len(stems) > 1 or len(set(names)) < len(names) or stems & {*names}:
        return None
    return sorted(names, key=lambda name: (len(name), name))


def places_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Return the index of each wanted name in `names`, or None unless each is there once."""
    for key in (str, as_it_looks, lambda name: as_it_looks(name).casefold()):
        found: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            found.setdefault(key(name), []).append(index)
        indices = [found.get(key(name), []) for name in wanted]
        if all(len(each) == 1 for each in indices) and len({p for (p,) in indices}) == len(wanted):
            return [index for (index,) in indices]
    return None


def in_order(shard: Shard, wanted: Sequence[str] | None) -> Shard:
    """Select and order a shard's columns by name. Positions count only if a side has no names."""
    if wanted is None or shard.names is None or list(shard.names) == list(wanted):
        return shard
    indices = places_of(wanted, shard.names)
    if indices is not None:
        is_same = indices == list(range(len(shard.names)))
        return replace(
            shard, array=shard.array if is_same else shard.array[:, indices], names=wanted
        )
    if are_default_names(wanted) or are_default_names(shard.names):
        return replace(shard, names=None)
    own, known = set(shard.names), set(wanted)
    absent = listed((repr(name) for name in wanted if name not in own), 5)
    others = listed((repr(name) for name in shard.names if name not in known), 5)
    problem = f"lacks the features {absent}" if absent else "has features that share a name"
    raise InputError(
        f"{shard.source} {problem}{f', and has {others} instead' if others else ''}. Columns are "
        "matched by name: give them the names that the training features have.",
        shard.source,
    )

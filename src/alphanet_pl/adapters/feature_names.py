"""Matching features by their columns' names."""

from collections.abc import Sequence
from dataclasses import replace

from alphanet_pl.core.classes import as_it_looks
from alphanet_pl.core.samples import Shard
from alphanet_pl.system.errors import InputError, listed


def are_places(names: Sequence[str]) -> bool:
    """Whether these are the names 0, 1, 2… that columns get for lack of any."""
    return all(name == str(place) for place, name in enumerate(names))


def in_numeric_order(names: Sequence[str]) -> list[str] | None:
    """The names sorted by their numbers, if they are a series such as f0, f1, f2…"""
    stems = {name.rstrip("0123456789") for name in names}
    if len(stems) > 1 or len(set(names)) < len(names) or stems & {*names}:
        return None
    return sorted(names, key=lambda name: (len(name), name))


def places_of(wanted: Sequence[str], names: Sequence[str]) -> list[int] | None:
    """Where each wanted name is among `names`, if each is there exactly once."""
    for key in (str, as_it_looks, lambda name: as_it_looks(name).casefold()):
        found: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            found.setdefault(key(name), []).append(place)
        places = [found.get(key(name), []) for name in wanted]
        if all(len(each) == 1 for each in places) and len({p for (p,) in places}) == len(wanted):
            return [place for (place,) in places]
    return None


def in_order(shard: Shard, wanted: Sequence[str] | None) -> Shard:
    """The shard with the wanted columns. Only where one side has no names do places count."""
    if wanted is None or shard.names is None or list(shard.names) == list(wanted):
        return shard
    places = places_of(wanted, shard.names)
    if places is not None:
        is_same = places == list(range(len(shard.names)))
        return replace(
            shard, array=shard.array if is_same else shard.array[:, places], names=wanted
        )
    if are_places(wanted) or are_places(shard.names):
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

"""A file of the classes' WordNet ids."""

import re
from pathlib import Path

from alphanet_pl.files.formats.text import read_entries
from alphanet_pl.system.errors import InputError

WORDNET_ID = re.compile(r"n[0-9]{8}")


def read_wordnet_ids(path: Path, classes: int) -> list[str]:
    """An id a line, in the head's order. Text after an id, as in synset lists, is ignored."""
    ids = []
    for number, entry in read_entries(path):
        found = re.match(rf"{WORDNET_ID.pattern}\b", entry)
        if not found:
            raise InputError(
                f"{path}, line {number}: {entry[:40]!r} is not a WordNet id. "
                "Give one id such as n01440764 a line, with no header."
            )
        ids.append(found[0])
    if len(ids) != classes:
        raise InputError(f"{path} lists {len(ids)} ids for {classes} classes. List one a class.")
    return ids

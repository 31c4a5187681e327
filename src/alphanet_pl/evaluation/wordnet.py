"""Semantic similarity between classes, measured as path length in WordNet."""

import io
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, import_extra, listed

MAX_EDGES = 4
_USUAL_FOLDERS = ("/usr/share/wordnet", "~/nltk_data/corpora/wordnet")
_LEXICOGRAPHER_FILES = 45


def wordnet_nearness(ids: Sequence[str], folder: Path | None, edges: int = MAX_EDGES) -> Array:
    """Return a classes × classes mask of the pairs that are at most `edges` apart.

    A path goes up from one class to a common ancestor, and down to the other.
    """
    reader = _open_wordnet(_find_wordnet(folder))
    below: dict[tuple[int, int], list[int]] = defaultdict(list)
    for row, wordnet_id in enumerate(ids):
        level = {_synset(reader, wordnet_id)}
        for height in range(edges + 1):
            for synset in level:
                below[synset.offset(), height].append(row)
            level = {up for s in level for up in (*s.hypernyms(), *s.instance_hypernyms())}
    near = np.zeros((len(ids), len(ids)), dtype=bool)
    for (ancestor, height), rows in below.items():
        others = [
            row for down in range(edges - height + 1) for row in below.get((ancestor, down), ())
        ]
        near[np.ix_(rows, others)] = True
    return near


def _synset(reader: Any, wordnet_id: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        synset = reader.synset_from_pos_and_offset("n", int(wordnet_id[1:]))
    if synset is None:
        raise InputError(
            f"The WordNet in {reader.root} has no noun {wordnet_id}. Check the id; ImageNet's ids "
            "are those of WordNet 3.0."
        )
    return synset


def _find_wordnet(folder: Path | None) -> Path:
    usual = [os.environ.get("WNSEARCHDIR"), *_USUAL_FOLDERS]
    candidates = [folder] if folder else [Path(each).expanduser() for each in usual if each]
    root = next((each.resolve() for each in candidates if (each / "data.noun").is_file()), None)
    if root is None:
        raise InputError(
            f"There is no WordNet (data.noun) in {listed(candidates)}. Install one, such as "
            "Debian's wordnet-base, or give its folder with --wordnet DIR."
        )
    return root


@cache
def _open_wordnet(root: Path) -> Any:
    """Return NLTK's reader, which is kept because it takes seconds to load its index."""
    # NLTK reads only from folders that are on its search path.
    import_extra("nltk", "wordnet").data.path.append(str(root))
    from nltk.corpus.reader.wordnet import WordNetCorpusReader

    class Reader(WordNetCorpusReader):  # type: ignore[misc]
        """A reader that skips two files that Debian's WordNet lacks and we do not need."""

        def open(self, file: str) -> Any:
            if file == "lexnames":
                return io.StringIO("".join(f"{i} {i} 0\n" for i in range(_LEXICOGRAPHER_FILES)))
            return super().open(file)

        def map_wn(self, version: str = "") -> None:
            return None

    with warnings.catch_warnings(action="ignore"):
        return Reader(str(root), None)

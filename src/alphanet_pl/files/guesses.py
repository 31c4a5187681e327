"""An error that could follow from a guess of ours names that guess."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from alphanet_pl.bundle.labels import LabelledShard
from alphanet_pl.system.errors import InputError


@contextmanager
def naming(guesses: Iterable[str], shards: Iterable[LabelledShard] = ()) -> Iterator[None]:
    """Add these sentences to an error, and the guesses about any shard that it names."""
    try:
        yield
    except InputError as error:
        text = str(error)
        named = (s for s in shards if s.shard.source in text or s.labels.source in text)
        every = dict.fromkeys([*guesses, *(guess for shard in named for guess in shard.guesses)])
        unsaid = [guess for guess in every if guess not in text]
        raise InputError(" ".join([text, *unsaid])) from error.__cause__

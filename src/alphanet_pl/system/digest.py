"""A hash of values, by which work is cached and jobs are told apart."""

import xxhash
from torch import Tensor


def digest_of(*parts: object) -> str:
    digest = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.dtype, tuple(part.shape))).encode())
            digest.update(part.detach().cpu().contiguous().numpy().reshape(-1).data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()

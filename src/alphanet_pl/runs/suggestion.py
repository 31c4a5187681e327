"""Choosing the rows of an unlabelled pool that are most worth labelling.

A row's worth is (1 − max p) × Σ p / (n + 1)^1.5, where p are its class probabilities and n the
classes' sample counts: the head is unsure of it, and it probably belongs to a small class. Each
chosen row adds its p to n, so the next ones turn to other classes.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from alphanet_pl.adapters.objects.pools import Pool
from alphanet_pl.core.classes import Classes
from alphanet_pl.core.head import BiasHead, Head
from alphanet_pl.methods.linear.solver import LOG_FLOOR
from alphanet_pl.runs.folder import get_metrics, is_multilabel
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

# A class's weight in balanced accuracy is 1 / n, and one more sample helps it by about 1 / √n.
RARITY_POWER = 1.5
# The shortlist has this many candidates for each requested row, and keeps their top classes only.
_CANDIDATES_PER_ROW, _MIN_SHORTLIST, _TOP_CLASSES = 8, 2000, 16
# A typical probability of a chosen row's top class, which is how much that class's count grows.
_TOP_CLASS_SHARE = 0.25
_CALIBRATION_SCORES, _CALIBRATION_ROWS = 2**18, (128, 2048)
_ASSUMED_ACCURACY = 0.75
# Distances between rows, relative to the pool's spread. Copies differ only by rounding.
_COPY, _NEAR_COPY = 1e-5, 0.05
_SKETCH_WIDTH = 8
# Outside its own block, a chosen row is compared with this many of the nearest candidates.
_NEIGHBOURS = 32


def require_counts(details: Mapping[str, Any], metrics: dict[str, Any]) -> Tensor:
    """Return the classes' training counts from a run's details, or refuse an unsuitable run."""
    if "counts" not in details:
        raise InputError(
            "This correction does not record its classes' sample counts, which suggest needs. "
            "Make it again with correct."
        )
    if is_multilabel(metrics):
        raise InputError(
            "suggest weighs classes that exclude one another, and this problem is multilabel. "
            "Instead, label the samples whose predict_proba is highest for your rare labels."
        )
    return torch.as_tensor(details["counts"]).float()


def suggest_rows(
    pool: Pool, head: Head, counts: Tensor, metrics: dict[str, Any], count: int
) -> tuple[Array, list[str]]:
    """Choose distinct rows, the most useful first. Also return any warnings."""
    most = int(np.clip(_CALIBRATION_SCORES // head.classes, *_CALIBRATION_ROWS))
    probe = np.linspace(0, pool.size - 1, min(most, pool.size)).round().astype(np.int64)
    accuracy = get_metrics(metrics, "result", "val")["top1"]["overall"]
    accuracy = _ASSUMED_ACCURACY if accuracy is None else accuracy / 100
    scale, offsets = _calibrate(torch.cat([*pool.scores(head, probe)]), counts, accuracy)

    def calibrated(rows: Array) -> Iterable[Tensor]:
        return (scores.mul_(scale).add_(offsets) for scores in pool.scores(head, rows))

    order = _rank_rows(calibrated(np.arange(pool.size)), counts)
    wanted = max(_CANDIDATES_PER_ROW * count, _MIN_SHORTLIST)
    rows, sketches = _first_distinct(pool, _build_sketcher(pool, head, probe), order, wanted)
    chosen = rows[_choose(*_top_classes(calibrated(rows)), sketches, counts.numpy(), count)]
    too_few = f"{count:,} rows were asked for, but the pool has only {len(chosen):,} distinct ones."
    return chosen, [too_few] if len(chosen) < count else []


def tabulate_likeliest(
    pool: Pool, head: Head, classes: Classes, rows: Array, top_k: int
) -> dict[str, list[Any]]:
    """Build a table of the rows and their likeliest classes, with the head's probabilities."""
    probabilities, best = _top_classes(pool.scores(head, rows), top_k)
    columns: dict[str, list[Any]] = {"row": rows.tolist()}
    for rank, (indices, values) in enumerate(zip(best.T, probabilities.T, strict=True), 1):
        columns[f"label_{rank}"] = [classes.labels[index] for index in indices]
        columns[f"name_{rank}"] = [classes.names[index] for index in indices]
        columns[f"probability_{rank}"] = values.astype(float).round(6).tolist()
    return columns


def _calibrate(
    scores: Float[Tensor, "n classes"], counts: Tensor, accuracy: float
) -> tuple[float, Float[Tensor, " classes"]]:
    """Find a scale and offsets with which the scores' softmax predicts the pool's labels.

    The scale makes the head as confident on these scores as it was accurate on validation data.
    The offsets then make the pool about as skewed as the training data.
    """
    scores = scores - scores.amax(dim=1, keepdim=True)
    chance, logs = 1 / len(counts), (counts + 1).log()
    accuracy = min(max(accuracy, chance + (1 - chance) / 5), 0.99)

    def confidence(log_scale: float) -> float:
        sums = (math.exp(log_scale) * scores).clamp_(min=LOG_FLOOR).exp_().sum(dim=1)
        return float(sums.reciprocal().mean())

    def mean_log_count(prior: float) -> float:
        return float((_softmax(scale * scores + prior * logs) @ logs).mean())

    scale = math.exp(_solve(confidence, accuracy, -14, 14))
    # Leave-one-out: a new sample's class has the count that the other samples give it.
    expected = float(counts @ counts.clamp(min=1).log() / counts.sum())
    prior = _solve(mean_log_count, expected, 0, 1.5)
    return scale, prior * logs


def _solve(rising: Callable[[float], float], target: float, low: float, high: float) -> float:
    """Find where an increasing function meets the target, or else the nearer end of the range."""
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (low, middle) if rising(middle) > target else (middle, high)
    return (low + high) / 2


def _softmax(scores: Tensor) -> Tensor:
    """Compute a softmax without denormal numbers, on which arithmetic is slow."""
    return (scores - scores.amax(dim=1, keepdim=True)).clamp_(min=LOG_FLOOR).softmax(dim=1)


def _rank_rows(batches: Iterable[Tensor], counts: Tensor) -> Array:
    """Order the whole pool in one pass, about as the greedy choice would.

    Worth alone would fill the shortlist of a large pool with a few classes. So a row is discounted
    as if the better rows with the same leading class had been chosen.
    """
    rarity, worths, leading = (counts + 1) ** -RARITY_POWER, [], []
    for scores in batches:
        odds = scores.sub_(scores.amax(dim=1, keepdim=True)).clamp_(min=LOG_FLOOR).exp_()
        top = odds.sum(dim=1).reciprocal_()
        worths.append(((1 - top) * top * odds.mul_(rarity).sum(dim=1)).numpy())
        leading.append(odds.numpy().argmax(axis=1))
    worth, classes = np.concatenate(worths), np.concatenate(leading)
    # The bits of a positive float sort as the float does, so one sort of integers serves both.
    order = np.argsort((classes << 32) - worth.view(np.int32))
    worth, classes = worth[order], classes[order]
    # Copies have the same worth, and share one rank within their class.
    ranks = np.cumsum(np.diff(worth, prepend=0) < -_COPY * worth)
    sizes = np.bincount(classes)
    ranks -= ranks[(np.cumsum(sizes) - sizes)[classes]]
    growth = 1 + _TOP_CLASS_SHARE * ranks / (counts.numpy()[classes] + 1)
    return order[np.argsort(-(worth * growth**-RARITY_POWER).astype(np.float32))]


def _build_sketcher(pool: Pool, head: Head, probe: Array) -> Head:
    """Build a random projection to a few numbers (a sketch), by which to recognise copies.

    Sketches are in units of the pool's spread. Each feature is scaled by the size of its weights,
    so that its own unit does not matter.
    """
    generator = torch.Generator().manual_seed(0)
    sizes = torch.ones(head.width)
    if not isinstance(head, BiasHead):
        sizes = (head.weight - head.weight.mean(dim=0)).norm(dim=0) + 0.01 * head.weight.norm(dim=0)
    weight = torch.randn(_SKETCH_WIDTH, head.width, generator=generator) * sizes
    sketches = torch.cat([*pool.scores(Head(weight, torch.zeros(_SKETCH_WIDTH)), probe)])
    centre = sketches.median(dim=0).values
    # If most rows are identical there is no spread, so the rows' magnitude sets the scale.
    spread = max(float(each.norm(dim=1).median()) for each in (sketches - centre, sketches / 10))
    spread = spread or float(sketches.abs().max()) or 1.0
    return Head(weight / spread, -centre / spread)


def _first_distinct(pool: Pool, sketcher: Head, order: Array, wanted: int) -> tuple[Array, Array]:
    """Return the first rows of `order` and their sketches, leaving out most copies."""
    rows, sketches, step = order[:0], np.empty((0, _SKETCH_WIDTH), np.float32), wanted
    while len(rows) < wanted and len(order):
        batch, order = np.sort(order[:step]), order[step:]
        rows = np.append(rows, batch)
        sketches = np.concatenate([sketches, *pool.scores(sketcher, batch)])
        cells = np.round(sketches / _COPY).astype(np.int64)
        kept = np.unique(cells.view(f"V{cells.itemsize * _SKETCH_WIDTH}"), return_index=True)[1]
        kept.sort()
        rows, sketches, step = rows[kept], sketches[kept], min(2 * step, max(wanted, 2**16))
    return rows, sketches


def _top_classes(batches: Iterable[Tensor], top_k: int = _TOP_CLASSES) -> tuple[Array, Array]:
    """Return the probabilities and the indices of each row's likeliest classes."""
    tops = [_softmax(scores).topk(min(top_k, scores.shape[1])) for scores in batches]
    probabilities, classes = (torch.cat(each).numpy() for each in zip(*tops, strict=True))
    return probabilities, classes


def _choose(
    probabilities: Array, classes: Array, sketches: Array, counts: Array, count: int
) -> Array:
    """Choose candidates greedily, at a cost for each that does not depend on how many are wanted.

    The candidates are dealt into blocks of equal quality, and each turn takes the best of one
    block. With a single block, this is the plain greedy choice.
    """
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

    sizes = counts.astype(float) + 1
    rarity, doubt = sizes**-RARITY_POWER, np.maximum(1 - probabilities[:, 0], 1e-9).astype(float)
    starts = np.arange(0, classes.size + 1, classes.shape[1])
    gains = (doubt[:, None] * probabilities).ravel()
    table = csr_array((gains, classes.ravel(), starts), shape=(len(classes), len(sizes)))
    order, n_blocks = np.argsort(-(table @ rarity)), math.ceil(len(classes) / _MIN_SHORTLIST)
    dealt = (order[first::n_blocks] for first in range(n_blocks))
    blocks = deque((rows, table[rows], sketches[rows].T.copy()) for rows in dealt)

    # Each candidate's distance from the nearest chosen row. The extra entry is for the index by
    # which the tree says that it found no further neighbour.
    tree, nearest = KDTree(sketches), np.full(len(sketches) + 1, _NEAR_COPY)
    chosen: list[int] = []
    while blocks and len(chosen) < count:
        rows, block_gains, block_sketches = blocks[0]
        distances = nearest[rows]
        worths = np.where(distances > _COPY, distances**2 * (block_gains @ rarity), -1)
        if worths.max() < 0:
            blocks.popleft()
            continue
        blocks.rotate(-1)
        chosen.append(row := rows[worths.argmax()])
        sizes[classes[row]] += probabilities[row]
        rarity[classes[row]] = sizes[classes[row]] ** -RARITY_POWER
        gaps = np.sqrt(np.square(block_sketches - sketches[row][:, None]).sum(axis=0))
        nearest[rows] = np.minimum(distances, gaps)
        gaps, near = tree.query(sketches[row], _NEIGHBOURS, distance_upper_bound=_NEAR_COPY)
        nearest[near] = np.minimum(nearest[near], gaps)
    return np.array(chosen, np.int64)

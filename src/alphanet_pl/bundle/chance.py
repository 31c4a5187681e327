"""When a head does little better than guessing."""


def is_near_chance(accuracy: float, classes: int, whole: float = 1.0) -> bool:
    """`whole` is a perfect accuracy: 1 for a share, 100 for a percentage."""
    chance = whole / classes
    return not accuracy >= min(3 * chance + whole / 100, chance + whole / 10)

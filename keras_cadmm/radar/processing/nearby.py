"""Which cells lie near each other. Time and memory grow with the pairs found, and not with all."""

import numpy as np


def pairs_within(
    places: np.ndarray, reach: np.ndarray | int, others: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices (i, j) of every pair where `others[j]` is at most `reach[i]` from `places[i]`.

    The axis wraps after `length`.
    """
    order = others.argsort(kind="stable")
    twice_around = np.concatenate([others[order], others[order] + length])
    first_place = (places - reach) % length
    first = np.searchsorted(twice_around, first_place)
    counts = np.searchsorted(twice_around, first_place + np.minimum(2 * reach + 1, length)) - first
    i = np.repeat(np.arange(len(places)), counts)
    nth_partner = np.arange(len(i)) - (counts.cumsum() - counts)[i]
    return i, order[(first[i] + nth_partner) % max(len(others), 1)]


def touching_pairs(
    cells: tuple[np.ndarray, np.ndarray],
    others: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the pairs of cells (rows, bins) that are at most one apart on both axes."""
    i, j = pairs_within(cells[1], 1, others[1], shape[1])
    is_touching = (cells[0][i] - others[0][j] + 1) % shape[0] <= 2
    return i[is_touching], j[is_touching]


def touch_any(
    cells: tuple[np.ndarray, np.ndarray],
    others: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, ...],
) -> np.ndarray:
    """Which of the cells are one of the others, or touch one."""
    return np.bincount(touching_pairs(cells, others, shape)[0], minlength=len(cells[0])) > 0


def strongest_apart(
    cells: tuple[np.ndarray, np.ndarray], strength: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Which of these cells touch no stronger one."""
    rank = np.argsort(np.argsort(strength))
    i, j = touching_pairs(cells, cells, shape)
    return np.bincount(i[rank[i] < rank[j]], minlength=len(rank)) == 0

"""Whether a recording's strong cells fit the radar's description, and if not, which mend does.

Many cells of a sound recording hold clutter, which nothing fits. So a mend is judged by the cells
that it turns into a plane wave, against those that it spoils.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import is_command_line, option
from keras_cadmm.geometry.array import Array
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.plane_waves import fitter, lone_fit, pair_residual
from keras_cadmm.radar.cells.unfolding import folds
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.signal.transforms import turns

_CELLS = 96
_CLEAN = 0.15  # the most that an uncalibrated board leaves of a lone echo
_CLEANEST, _BAD_FIT = 0.15, 0.15  # that share of the cells, and what they may leave
_STILL = 0.02  # cycles a loop
_MOST_PERMUTED = 4


class _Mend(NamedTuple):
    kind: str
    advice: str
    snapshots: np.ndarray


def diagnose(echoes: Echoes, radar: Radar, unfolded: bool = False) -> str | None:
    """A warning, or None if nothing is wrong. `echoes` are strong, and calibrated."""
    echoes = echoes[:: len(echoes) // _CELLS + 1]
    if not len(echoes):
        return None
    y, array = echoes.aligned(), radar.array
    lone, pair = lone_fit(y, array)[0], pair_residual(y, array)

    def mended(residual: np.ndarray) -> np.ndarray:
        """Two real targets can imitate a fault, and then fit better than one mended target."""
        return _is_cleaner(residual, lone) & (residual < 3 * pair + 0.003)

    fitting: dict[str, tuple[tuple[float, ...], str, np.ndarray]] = {}
    mends = [*_orders(y, radar), *_signs(y, radar), *_timings(echoes, radar)]
    for mend in mends if array.distinct > 3 else []:
        residual, frequency = lone_fit(mend.snapshots, array)
        gained, spoiled = mended(residual), _is_cleaner(lone, residual)
        enough = max(min(3, np.ceil(len(y) / 2)), len(y) / 10, 4 * spoiled.sum())
        if gained.sum() >= enough:
            # Mends that differ by a mirror or a shift of all angles fit alike. Broadside decides.
            fit = round(float(np.log(residual + 0.01).mean()), 2)
            rank = (fit, round(float(np.abs(frequency[gained]).mean()), 3))
            if mend.kind not in fitting or rank < fitting[mend.kind][0]:
                fitting[mend.kind] = (rank, mend.advice, gained)
    best = min((rank[0] for rank, *_ in fitting.values()), default=0)
    ranked = [
        (advice, gained)
        for rank, advice, gained in sorted(fitting.values(), key=lambda f: f[0])
        if rank[0] < best + 0.1
    ]
    advice = [text for text, _ in ranked]
    mended_cells = ranked[0][1] if ranked else np.zeros(len(y), bool)

    # What stands still is not folded, so a fault that it shares has another cause.
    still = np.abs(echoes.doppler) < _STILL
    if (
        not (unfolded or radar.is_coded)
        and (radar.transmitters or 1) > 1
        and not (mended_cells & still).any()
    ):
        shift = folds(echoes, array, radar.transmitters or 1)
        residual = lone_fit(replace(echoes, doppler=echoes.doppler + shift).aligned(), array)[0]
        fast = mended(residual) & (4 * residual < lone) & ~still
        if fast.any() and fast.sum() >= 0.9 * mended_cells.sum():
            advice = [
                "they move faster than the Doppler axis reaches: give "
                + option("unfold_doppler", True),
                *advice,
            ]
            mended_cells = fast
    if advice:
        return (
            f"{mended_cells.sum()} of {len(y)} strong cells leave "
            f"{np.median(lone[mended_cells]):.0%} unexplained by one target, and fit well if "
            f"{'; or if '.join(advice)}."
        )

    # A board's own errors can hide a wrong timing in any one cell, but are the same in all.
    for mend in sorted(
        _timings(echoes, radar), key=lambda m: lone_fit(m.snapshots, array)[0].mean()
    ):
        lonely = np.minimum(lone, lone_fit(mend.snapshots, array)[0]) < _CLEAN
        if lonely.sum() >= 5:
            before, after = (_unlikeness(rows[lonely], array) for rows in (y, mend.snapshots))
            if before > 1.5 * after + 0.002:
                return (
                    f"Lone targets of different speeds leave {before:.1%} unexplained by any "
                    f"calibration, and {after:.1%} if {mend.advice}."
                )

    left = fitter(array).estimate(y, 0.05, min_count=1, effort=0).unexplained
    if (share := np.quantile(left, _CLEANEST)) > _BAD_FIT:
        self_calibration = (
            "`keras-cadmm calibrate --self`" if is_command_line() else "`Recording.calibrate()`"
        )
        return (
            f"Even the cleanest strong cells leave {share:.0%} unexplained, and no other channel "
            "order, inverted channels or timing mends that. Unless it is noise or clutter, check "
            f"the positions, and calibrate: {self_calibration} needs no reflector."
        )
    return None


def _unlikeness(y: np.ndarray, array: Array) -> float:
    """The median share of these lone echoes that one set of gains leaves."""
    flat = y * array.steering(lone_fit(y, array)[1]).conj()
    flat /= np.linalg.norm(flat, axis=-1, keepdims=True)
    gains = np.linalg.svd(flat, full_matrices=False)[2][0]
    return float(np.median(1 - np.abs(flat @ gains.conj()) ** 2))


def _is_cleaner(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    by_much = ((old > 2.5 * new) & (old > new + 0.03)) | (old > 10 * new + 1e-3)
    return (new < _CLEAN) & by_much


def _orders(y: np.ndarray, radar: Radar) -> Iterator[_Mend]:
    """Receivers and transmitters swapped, or either in another order."""
    size = y.shape[1]
    orders: dict[tuple[int, ...], None] = {}
    for groups in (n for n in range(2, size) if size % n == 0):
        table = np.arange(size).reshape(groups, -1)
        tables = [table.T, *(table[list(rows)] for rows in _permutations(groups))]
        tables += [table[:, list(columns)] for columns in _permutations(size // groups)]
        orders |= {tuple(one.ravel()): None for one in tables}
    if size <= _MOST_PERMUTED:
        orders |= dict.fromkeys(_permutations(size))
    for order in orders:
        positions = np.array(radar.positions)[np.argsort(order)]
        given = map(option, ("positions", "elevations"), np.atleast_2d(positions.T).tolist())
        advice = f"the channel order is {' '.join(given)}, or its mirror image"
        yield _Mend("order", advice, y[:, order])


def _permutations(count: int) -> list[tuple[int, ...]]:
    if count > _MOST_PERMUTED:
        return [tuple(reversed(range(count)))]
    return list(itertools.permutations(range(count)))[1:]


def _signs(y: np.ndarray, radar: Radar) -> Iterator[_Mend]:
    """A lone echo's square has no signs, and gives its frequency up to half the band."""
    array = radar.array
    corners = np.array(list(itertools.product((0, 0.5), repeat=array.axes)))
    halves = array.from_vectors(corners @ np.linalg.inv(array.basis).T)
    unit = y / np.maximum(np.abs(y).max(-1, keepdims=True), 1e-300)
    residual, doubled = lone_fit(unit**2, array)
    patterns: dict[tuple[bool, ...], None] = {}
    for cell, half in itertools.product(np.argsort(residual)[:6], halves):
        flat = unit[cell] * array.steering(doubled[cell] / 2 + half).conj()
        inverted = (flat * np.exp(-0.5j * np.angle(np.sum(flat**2)))).real < 0
        flip = inverted.mean() > 0.5 or (inverted.mean() == 0.5 and inverted[0])
        patterns[tuple(inverted ^ flip)] = None
    for pattern in (pattern for pattern in patterns if any(pattern)):
        channels = np.array(radar.channels)[list(pattern)]
        signs = np.where(np.isin(range(radar.width or 0), channels), -1, 1)
        how = "" if radar.calibration else f": give {option('calibration', signs.tolist())}"
        advice = f"channels {_listed(channels)} are inverted{how}"
        yield _Mend("signs", advice, np.where(pattern, -y, y))


def _timings(echoes: Echoes, radar: Radar) -> Iterator[_Mend]:
    width = radar.width or 0
    for number in range(1, width + 1) if radar.transmitters and not radar.is_coded else ():
        if width % number == 0 and number != radar.transmitters:
            moved = replace(echoes, turn=turns(radar.channels or (), width, number))
            advice = f"the radar has another number of turns: give {option('transmitters', number)}"
            yield _Mend("timing", advice, moved.aligned())


def _listed(values: np.ndarray) -> str:
    return ",".join(map(str, values.tolist()))

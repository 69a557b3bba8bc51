"""The speed of an echo whose lines suit several speeds, by the fit of plane waves.

That happens to a weak echo, to one whose lines lie under another's, and to every echo if the
offsets have equal steps and no empty band.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.division.collisions import Collisions
from keras_cadmm.radar.processing.division.lines import Lines
from keras_cadmm.radar.processing.fold_waves import fold_waves
from keras_cadmm.radar.processing.kernel.claims import Claims
from keras_cadmm.radar.processing.still_world import height_nats

# These were set on scenes like those of `benchmark --parts frames`, with other seeds.
_MOST_PASSES = 3  # each settles one more of the echoes that collide in one place
_TIE_NATS = 1.0  # of two speeds that fit within this of each other, the slower is taken
# With ambiguous offsets, a faster speed must also gain this share of what its own wave leaves
# beyond the noise. On a board that is not calibrated, some wrong speed would often fit better.
_MISFIT_SHARE = 0.5
_SURE_NATS = 2.0  # beyond that, for the speed to count as sure
_OTHER_SPEEDS = 2  # that are tried for the first of two echoes that collide
_AS_STRONG = 0.1  # of an echo's power, from which on another one can mislead its fit
_GOOD_MISFIT = 0.7  # for each channel; the right waves leave less of a usual board


class _Choice(NamedTuple):
    """Claims, and the choices that gave them.

    Attributes:
        chosen: For each of `Lines.order`, the transmitter that it is taken to be of, or -1.
        is_close: For each of the same, whether another transmitter fits nearly as well.
        ranked: For each line that was in doubt, its possible transmitters from the likeliest down.
    """

    claims: Claims
    chosen: np.ndarray
    is_close: np.ndarray
    ranked: dict[int, list[int]]


def settled_claims(lines: Lines) -> tuple[Claims, np.ndarray]:
    """The cells with echoes, and which of them `[C]` may well have another speed.

    Their speeds are chosen one after the other, from the strongest down. But two alike echoes that
    collide can together fit a speed between theirs best. So there, other speeds are tried for the
    first one, and what all the waves of that range bin leave decides.
    """
    choice = _one_after_the_other(lines, np.full(len(lines.order), -1, np.int32))
    first = _misleading_lines(lines, choice)
    if len(first):
        choice = _with_other_speeds(lines, choice, first)
    claims = choice.claims
    return claims, choice.is_close[claims.line[claims.leader]]


def _with_other_speeds(lines: Lines, best: _Choice, first: np.ndarray) -> _Choice:
    """The best choice for the range bins of these lines, each the first of two that collide."""
    least = _misfits(lines, best.claims, first)
    is_poor = least > _GOOD_MISFIT * len(lines.division.channels)
    first, least = first[is_poor], least[is_poor]
    if not len(first):
        return best
    bins, chosen, is_close = lines.order % len(lines.noise), best.chosen, best.is_close
    for rank in range(1, 1 + _OTHER_SPEEDS):
        fixed = np.full_like(chosen, -1)
        fixed[first] = [best.ranked[line][: rank + 1][-1] for line in first.tolist()]
        other = _one_after_the_other(lines, fixed)
        misfits = _misfits(lines, other.claims, first)
        is_better = np.isin(bins, bins[first[misfits < least]])
        chosen = np.where(is_better, other.chosen, chosen)
        is_close = np.where(is_better, other.is_close, is_close)
        least = np.minimum(least, misfits)
    return _Choice(lines.claims(chosen), chosen, is_close, best.ranked)


def _one_after_the_other(lines: Lines, fixed: np.ndarray) -> _Choice:
    """Choose for each line in doubt, unless its transmitter is `fixed` already."""
    chosen, is_close, ranked = fixed.copy(), np.zeros(len(fixed), bool), {}
    claims = lines.claims(chosen)
    is_open = fixed < 0
    for _ in range(_MOST_PASSES):
        doubtful = np.flatnonzero((claims.rivals.sum(1) > 1) & is_open[claims.line])
        if not len(doubtful):
            break
        line = claims.line[doubtful]
        rows = lines.rows_with(line)
        order, is_close[line] = _by_likelihood(lines, claims, doubtful, rows)
        for one, claim, transmitters in zip(line.tolist(), doubtful, order, strict=True):
            ranked[one] = transmitters[: claims.rivals[claim].sum()].tolist()
        chosen[line], is_open[line] = order[:, 0], False
        has_moved = rows[np.arange(len(line)), order[:, 0]] != claims.rows[doubtful]
        if not has_moved.any():
            break
        # What was chosen beside a stronger claim that has now moved must be chosen again.
        bins = claims.bins[doubtful]
        is_after = np.tril(bins[:, None] == bins, -1)
        is_open[line] = (is_after & has_moved).any(1)
        claims = lines.claims(chosen)
    return _Choice(claims, chosen, is_close, ranked)


def _by_likelihood(
    lines: Lines, claims: Claims, doubtful: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`[D, T]`: the transmitters that these claims' lines may be of, the likeliest first.

    With them comes whether the second is close to the first, `[D]`.
    `rows` are those that the claims would then have. Only the stronger claims are allowed for.
    """
    collisions, is_rival = Collisions(lines, claims), claims.rivals[doubtful]
    claim = doubtful[np.nonzero(is_rival)[0]]
    level = lines.level_of(claims.line[claim])
    cells = collisions.cells(rows[is_rival], claims.bins[claim], level, before=claim)
    collisions.find_waves(cells.others, from_each_other=False)
    without = collisions.fit(cells, np.zeros_like(cells.y))
    waves = collisions.best_waves(without)
    fit = collisions.fit(cells, waves)

    gain, misfit = np.full((2, *rows.shape), -np.inf)
    gain[is_rival], misfit[is_rival] = without.misfit - fit.misfit, fit.misfit
    gain[is_rival] -= _height_nats(waves, lines)
    each, best = np.arange(len(rows)), gain.argmax(1)
    excess = np.maximum(misfit[each, best] - len(lines.division.channels), 0)
    margin = _TIE_NATS + _MISFIT_SHARE * excess * lines.bands.is_ambiguous
    speed_bins = np.abs(rows - lines.bands.chirps // 2)
    lead = gain[each, best, None] - gain
    order = np.lexsort((speed_bins, np.maximum(lead, margin[:, None])))
    return order, (lead < _SURE_NATS + margin[:, None]).sum(1) > 1


def _height_nats(waves: np.ndarray, lines: Lines) -> np.ndarray | float:
    """What speaks against the waves' elevations. A raised transmitter fits any phase with some."""
    division = lines.division
    if division.array.axes == 1:
        return 0.0
    y = waves[:, *lines.index_of(division.channels)]
    y = y if division.gains is None else y / division.gains
    found = fold_waves(y, np.zeros(len(y)), np.zeros(y.shape[1]), division.array, conjugate=False)
    return height_nats(found.direction[:, 0])


def _misleading_lines(lines: Lines, choice: _Choice) -> np.ndarray:
    """Of each range bin, the strongest line in doubt whose claim collides with one as strong."""
    claims = choice.claims
    doubtful = np.flatnonzero(np.isin(claims.line, list(choice.ranked)))
    if not len(doubtful):
        return doubtful
    collisions, level = Collisions(lines, claims), lines.level_of(claims.line[doubtful])
    others = collisions.others(
        claims.rows[doubtful], claims.bins[doubtful], level, len(claims.rows)
    )
    is_as_strong = collisions.levels[others] > _AS_STRONG * collisions.levels[doubtful, None]
    doubtful = doubtful[(is_as_strong & (others > doubtful[:, None])).any(1)]
    return claims.line[doubtful[np.unique(claims.bins[doubtful], return_index=True)[1]]]


def _misfits(lines: Lines, claims: Claims, first: np.ndarray) -> np.ndarray:
    """For each of these lines, the mean misfit of the strong claims in its range bin."""
    collisions, bins = Collisions(lines, claims), lines.order[first] % len(lines.noise)
    line_level = lines.level_of(claims.line)
    counts = (claims.bins == bins[:, None]) & (
        line_level > _AS_STRONG**2 * lines.level_of(first)[:, None]
    )
    counted = np.flatnonzero(counts.any(0))
    misfit = np.zeros(len(claims.rows))
    if len(counted):
        misfit[counted] = collisions.settled(counted).misfit
    return (counts * misfit).sum(1) / np.maximum(counts.sum(1), 1)

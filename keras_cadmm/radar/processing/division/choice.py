"""The speed of an echo whose lines suit several speeds, by the fit of a plane wave.

That happens to a weak echo, to one whose lines lie under another's, and to every echo if the
offsets have equal steps and no empty band.
"""

import numpy as np

from keras_cadmm.radar.processing.division.collisions import Collisions
from keras_cadmm.radar.processing.division.lines import Lines
from keras_cadmm.radar.processing.kernel.claims import Claims

_MOST_PASSES = 3  # each settles one more of the echoes that collide in one place
_TIE_NATS = 1.0  # of two speeds that fit within this of each other, the slower is taken
# With ambiguous offsets, a faster speed must also gain this share of what its own wave leaves
# beyond the noise. On a board that is not calibrated, some wrong speed would often fit better.
_MISFIT_SHARE = 0.5


def settled_claims(lines: Lines, receivers: list[int]) -> Claims:
    """The cells with echoes. `receivers` is as in `Collisions`."""
    chosen = np.full(len(lines.order), -1, np.int32)
    claims = lines.claims(chosen)
    for _ in range(_MOST_PASSES):
        doubtful = np.flatnonzero(claims.rivals.sum(1) > 1)
        if not len(doubtful):
            break
        transmitter, rows = _likeliest(lines, claims, doubtful, receivers)
        if np.array_equal(rows, claims.rows[doubtful]):
            break
        chosen[claims.line[doubtful]] = transmitter
        claims = lines.claims(chosen)
    return claims


def _likeliest(
    lines: Lines, claims: Claims, doubtful: np.ndarray, receivers: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """For each of these claims, the transmitter that its line is of, and so its row."""
    bands, collisions = lines.bands, Collisions(lines, claims, receivers)
    place = lines.order[claims.line[doubtful]]
    rows = (place[:, None] // len(lines.noise) - bands.whole_shifts) % bands.chirps
    is_rival = claims.rivals[doubtful]
    claim = doubtful[np.nonzero(is_rival)[0]]
    level = lines.cube.power.take(lines.order[claims.line[claim]]) / lines.cube.counted
    cells = collisions.cells(rows[is_rival], claims.bins[claim], level, before=claim)
    collisions.find_waves(cells.others, from_each_other=False)
    without = collisions.fit(cells, np.zeros_like(cells.y))
    fit = collisions.fit(cells, collisions.best_waves(without))

    gain, misfit = np.full((2, *rows.shape), -np.inf)
    gain[is_rival], misfit[is_rival] = without.misfit - fit.misfit, fit.misfit
    each, best = np.arange(len(rows)), gain.argmax(1)
    excess = np.maximum(misfit[each, best] - len(lines.division.channels), 0)
    margin = _TIE_NATS + _MISFIT_SHARE * excess * bands.is_ambiguous
    is_tied = gain >= (gain[each, best] - margin)[:, None]
    slowest = np.where(is_tied, np.abs(rows - bands.chirps // 2), np.inf).argmin(1)
    return slowest, rows[each, slowest]

"""Cells that share lines: each one's own part of them.

Two targets at one range collide if their speeds differ as two of the offsets do. The lines that a
cell has alone give its direction. With that, its part of the shared ones can be fitted, and taken
out of the other cell. Arrays `[C, T, R]` hold the lines of C cells in R receivers.
"""

from typing import NamedTuple

import numpy as np

from keras_cadmm.radar.processing.complex_math import energy
from keras_cadmm.radar.processing.division.lines import Lines
from keras_cadmm.radar.processing.kernel.claims import Claims
from keras_cadmm.radar.processing.plane_waves import single_wave

# These were set on scenes like those of `benchmark --parts frames`, with other seeds.
BOARD_ERROR = 0.05  # the share of an echo that its wave is never trusted to explain
_HARMLESS = 0.001  # of a cell's power, which is what the phase shifters leak anyway
_MOST_OTHERS = 2  # that are fitted in one cell; any more count as noise
_ROUNDS = 5  # in which two colliding cells find their directions from each other's
_SAME_WAVE = 0.998  # the correlation from which a round has not changed a wave
_LEVEL_DOUBT = 10  # times its level, for the variance of a wave's amplitude


class Cells(NamedTuple):
    """C cells, and the S other cells that each may share lines with.

    Attributes:
        y: `[C, T, R]`, their lines.
        noise, level: `[C]`, the power in one channel, of the noise and of the cell's own echo.
        others: `[C, S]`, those other cells' indices among the claims, or -1.
    """

    y: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    others: np.ndarray

    def only(self, index: np.ndarray) -> "Cells":
        """Some of them."""
        return Cells(*(values[index] for values in self))


class Fit(NamedTuple):
    """The waves of C cells, fitted together with those of the others.

    Attributes:
        own: `[C, T, R]`, the cell's own wave with its amplitude.
        rest: `[C, T, R]`, its lines without the other cells' waves.
        doubt: `[C, T]`, the variance that the other cells still give each channel of those.
        variance: `[C]`, that of the noise and of the error of the cell's own wave.
        misfit: `[C]`, the energy that all the waves leave, in units of those variances.
    """

    own: np.ndarray
    rest: np.ndarray
    doubt: np.ndarray
    variance: np.ndarray
    misfit: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """`[C, T]`: the inverse variance of each line."""
        return 1 / (self.variance[:, None] + self.doubt)

    def own_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The lines `[C, T, R]` of the cells alone, and the extra noise `[C]` that they have.

        Where another cell is far stronger, the cell's own wave stands in for the line.
        """
        trust = (self.variance[:, None] * self.weights).astype(np.float32)
        y = self.own + trust[..., None] * (self.rest - self.own)
        return y, self.variance * (1 / trust.mean(1) - 1)


class Collisions:
    """The cells that have claimed a frame's lines, and the waves of those that collide.

    Attributes:
        levels: The power of each one's own echo in one channel, and a last 0 for the index -1.
    """

    def __init__(self, lines: Lines, claims: Claims) -> None:
        self._lines, self._claims = lines, claims
        self._other_rows, self._partners = lines.bands.collisions
        self._shape = len(lines.bands.offsets), len(lines.receivers)
        self._of_array = lines.index_of(lines.division.channels)
        self._is_used = np.zeros(self._shape, np.float32)
        self._is_used[self._of_array] = 1
        self.levels = np.append(_levels(lines, claims), 0)
        self._leader = np.append(claims.leader, -1)
        self._waves: dict[int, np.ndarray] = {}
        self._errors = np.ones(len(self.levels))

    def cells(
        self, rows: np.ndarray, bins: np.ndarray, level: np.ndarray, before: np.ndarray | int
    ) -> Cells:
        """These cells, with those of the claims before this index that disturb them."""
        noise = self._noise(bins)
        others = self.others(rows, bins, level, before)
        return Cells(self._lines.values(rows, bins), noise, level, others)

    def others(
        self, rows: np.ndarray, bins: np.ndarray, level: np.ndarray, before: np.ndarray | int
    ) -> np.ndarray:
        """`[C, S]`: the `others` of `cells`."""
        chirps = self._lines.bands.chirps
        lower, upper = self._claims.owner[
            (rows[:, None] + self._other_rows[:, None]) % chirps, bins[:, None]
        ]
        others = np.where(self.levels[lower] >= self.levels[upper], lower, upper)
        harmless = self._noise(bins) / 2 + _HARMLESS * level
        disturbs = (self.levels[others] > harmless[:, None]) & (before > others.T).T
        return np.where(disturbs, others, -1)

    def find_waves(self, indices: np.ndarray, from_each_other: bool) -> None:
        """Find the waves of these claims' leaders, of which some may be -1.

        Unless they are found `from_each_other`, each one allows only for the stronger claims.
        """
        claims, leaders = self._claims, np.setdiff1d(self._leader[indices], [-1])
        if not len(leaders):
            return
        every = self.cells(
            claims.rows[leaders], claims.bins[leaders], self.levels[leaders], len(claims.rows)
        )
        # The lines of a leader that collides with none are its wave, with the board's own errors.
        is_due = every.others.max(1) >= 0
        alone = every.y[~is_due] * self._is_used
        power = energy(alone).sum(1) / self._is_used.sum() + 1e-30
        waves = alone / np.sqrt(power)[:, None, None]
        self._waves.update(zip(leaders[~is_due].tolist(), waves, strict=True))
        self._errors[leaders[~is_due]] = BOARD_ERROR
        if not from_each_other:
            every.others[every.others > leaders[:, None]] = -1
        for _ in range(_ROUNDS if from_each_other else 1):
            if not is_due.any():
                break
            cells, due = every.only(is_due), leaders[is_due]
            known = self._waves_of(due)
            waves = self.best_waves(self.fit(cells, known))
            self._waves.update(zip(due.tolist(), waves, strict=True))
            fit = self.fit(cells, waves)
            explained = (fit.weights * energy(fit.own)).sum(1)
            self._errors[due] = np.clip(fit.misfit / (explained + 1e-30), BOARD_ERROR, 1)
            # A cell is fitted again only if one of its others has found a new wave.
            likeness = np.abs((known.conj() * waves).sum((1, 2))) / self._is_used.sum()
            is_due = np.isin(self._leader[every.others], due[likeness < _SAME_WAVE]).sum(1) > 0

    def settled(self, indices: np.ndarray, error: float | None = BOARD_ERROR) -> Fit:
        """The fit of these claims, with waves that are found from each other.

        The `error` of their own waves is as in `fit`. With None it is measured.
        """
        claims, leaders = self._claims, self._leader[indices]
        rows, bins = claims.rows[indices], claims.bins[indices]
        cells = self.cells(rows, bins, self.levels[indices], len(claims.rows))
        self.find_waves(np.append(indices, cells.others), from_each_other=True)
        return self.fit(cells, self._waves_of(leaders), error or self._errors[leaders])

    def best_waves(self, fit: Fit) -> np.ndarray:
        """`[C, T, R]`: the wave that suits the rest of each cell best, at unit power."""
        division, weights = self._lines.division, fit.weights
        gains = 1 if division.gains is None else division.gains
        weighted = fit.rest * (weights / weights.max(1, keepdims=True))[..., None]
        found = gains * single_wave(weighted[:, *self._of_array] / gains, division.array)
        waves = np.zeros(fit.rest.shape, np.complex64)
        waves[:, *self._of_array] = found / np.sqrt(energy(found) / found.shape[1])[:, None]
        return waves

    def fit(self, cells: Cells, waves: np.ndarray, error: np.ndarray | float = BOARD_ERROR) -> Fit:
        """Fit the amplitudes of these own waves, which may be 0, and of the others' known ones."""
        cell, levels = np.arange(len(cells.y))[:, None], self.levels[cells.others]
        way = np.argsort(-levels, axis=1)[:, :_MOST_OTHERS]
        fitted, partners = self._leader[cells.others[cell, way]], self._partners[way]
        theirs = np.take_along_axis(self._waves_of(fitted), partners[..., None], 2)
        theirs *= (partners >= 0)[..., None]

        # What the fitted waves take out of the others' power in each line leaves the doubt.
        doubt = levels @ (self._partners >= 0)
        explained = levels[cell, way] * (1 - self._errors[fitted])
        doubt -= (explained[..., None] * theirs.any(-1)).sum(1)
        variance = cells.noise + error * cells.level
        scale = (
            np.sqrt(1 / (variance[:, None] + doubt), dtype=np.float32)[..., None] * self._is_used
        )

        models = np.concatenate([waves[:, None], theirs], 1)
        design = (models * scale[:, None]).reshape(*models.shape[:2], -1)
        y = (cells.y * scale).reshape(len(design), -1, 1)
        prior = _LEVEL_DOUBT * np.column_stack([cells.level, levels[cell, way]]) + variance[:, None]
        normal = design.conj() @ design.swapaxes(1, 2) + np.eye(prior.shape[1]) / prior[:, None]
        amplitudes = np.linalg.solve(normal, design.conj() @ y).astype(np.complex64)
        misfit = energy(y[..., 0] - (amplitudes * design).sum(1))
        parts = amplitudes[..., None] * models
        return Fit(parts[:, 0], cells.y - parts[:, 1:].sum(1), doubt, variance, misfit)

    def _noise(self, bins: np.ndarray) -> np.ndarray:
        lines = self._lines
        return (lines.noise[bins] + lines.ridge[bins]).astype(float) / lines.cube.counted

    def _waves_of(self, leaders: np.ndarray) -> np.ndarray:
        """`[..., T, R]`, with zeros for a leader whose wave has not been found."""
        none = np.zeros(self._shape, np.complex64)
        waves = [self._waves.get(leader, none) for leader in leaders.ravel().tolist()]
        return np.reshape(waves, (*leaders.shape, *self._shape))


def _levels(lines: Lines, claims: Claims) -> np.ndarray:
    """`[C]`: each cell's power in one channel, by the lines that it has alone, or its weakest."""
    places = lines.bands.rows_of_lines(claims.rows), claims.bins[:, None]
    power = lines.cube.power[places].astype(float)
    is_alone = claims.of_line[places] == 1
    of_own_lines = (power * is_alone).sum(1) / np.maximum(is_alone.sum(1), 1)
    level = np.where(is_alone.any(1), of_own_lines, power.min(1, initial=np.inf))
    return np.maximum(level - lines.noise[claims.bins], 0) / lines.cube.counted

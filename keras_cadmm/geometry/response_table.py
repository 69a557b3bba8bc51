"""From a table of measured responses to a smooth model of them.

The table's rows are noisy, and each has a gain and a phase of its own. First each channel gets the
place that explains most of its phase. What is left changes slowly, and is fitted by a Fourier
series in the angle. Its length is the one that best predicts each row from the others.
"""

import logging
from typing import NamedTuple

import numpy as np

from keras_cadmm.errors import InputError
from keras_cadmm.geometry.manifold import Envelope, Manifold, unit, vector_of

FEWEST_ANGLES = 5
# Between usual neighbours. From one beamwidth on, the outer channels turn by over half a cycle.
_WIDEST_STEP_BEAMWIDTHS = 1.0
_LEAST_LIKENESS = 0.3  # the correlation of neighbours, which a quarter of them must reach
_LARGEST_ERROR = 0.3  # the share of a usual row that the others may leave unexplained
# Unless usual neighbours correlate so much, wrong places can fit a few rows by chance. The model
# must
# then be the more precise, the fewer rows there are beyond those that any places would fit.
_DENSE_LIKENESS, _RMS_A_ROW, _LARGEST_RMS, _FREE_ROWS = 0.7, 0.01, 0.4, 7
_DOUBTFUL_ERROR = 0.1
_OUTLIER_ERRORS = 3  # a row that leaves this many times the usual share counts less
_ORDERS, _RIDGES = 1.5 ** np.arange(13), 10.0 ** np.arange(-12, 3)
_ROUNDS = 3

logger = logging.getLogger(__name__)


class Fitted(NamedTuple):
    """`error` is the share of a new measurement that the model is expected to leave."""

    manifold: Manifold
    error: float


class _Series(NamedTuple):
    """`covariance` is that of the coefficients, for noise of variance 1 in the rows."""

    harmonics: np.ndarray
    coefficients: np.ndarray
    covariance: np.ndarray
    predicted: np.ndarray
    errors: np.ndarray


def fit_table(angle_deg: np.ndarray, response: np.ndarray) -> Fitted:
    """`[A]` finite angles in any order, and `[A, M]` finite rows, none of them zero."""
    angle, order, is_sector = _along_sector(np.radians(angle_deg))
    rows = response[order] / np.abs(response[order]).max(-1, keepdims=True)
    rows, directions = unit(rows), vector_of(angle, 0 * angle)
    # A few strong channels would make the array look smaller than it is.
    power = np.square(np.abs(rows)).mean(0)
    even = unit(rows / np.sqrt(np.maximum(power, np.median(power[power > 0]) / 10)))
    places = _places(directions, even)
    is_dense = _check_steps(angle, even, directions @ places.T)
    rest = _aligned(rows * np.exp(-2j * np.pi * directions @ places.T), angle, is_sector)
    ends = angle[0], angle[-1] if is_sector else angle[0] + 2 * np.pi
    period = (ends[1] - ends[0]) * (1 + is_sector)
    weights = np.ones(len(angle))
    for _ in range(_ROUNDS):
        series = _best_series(2 * np.pi * angle / period, rest, weights)
        usual = np.median(series.errors) + 1e-12
        weights = _OUTLIER_ERRORS * usual / np.maximum(series.errors, _OUTLIER_ERRORS * usual)
        rest = rest * np.exp(1j * np.angle((rest.conj() * series.predicted).sum(-1)))[:, None]
    certain = min(_RMS_A_ROW * max(len(angle) - _FREE_ROWS, 0), _LARGEST_RMS) ** 2
    if not is_dense and usual >= certain:
        raise _too_coarse(
            angle, "neighbouring rows differ too much to be sure of what lies between"
        )
    if usual > _LARGEST_ERROR:
        raise _too_coarse(
            angle, f"{usual:.0%} of a usual row does not follow from the rows beside it"
        )
    # Half a radian of the highest harmonic between knots keeps the spline within 1e-4 of it.
    rates = 2 * np.pi * series.harmonics / period
    intervals = max(int(2 * rates.max() * (ends[1] - ends[0])), 16)
    knots = ends[0] + (step := (ends[1] - ends[0]) / intervals) * np.arange(-1, intervals + 2)
    terms = np.exp(1j * np.outer(knots, rates))
    doubt = usual * (terms @ series.covariance * terms.conj()).sum(-1).real[1:-1]
    _say_if_doubtful(angle, series.errors, knots[1:-1], doubt)
    coefficients = terms * (3 / (2 + np.cos(rates * step))) @ series.coefficients
    coefficients /= np.sqrt(np.square(np.abs(terms @ series.coefficients)).mean(-1))[:, None]
    envelope = Envelope(coefficients, *ends, is_sector)
    return Fitted(
        Manifold(places, 1, True, envelope=envelope), float(weights @ series.errors / weights.sum())
    )


def _along_sector(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The angles from after the widest gap on, their order, and whether that gap ends a sector."""
    order = np.argsort(angle := angle % (2 * np.pi), kind="stable")
    gaps = np.diff(angle[order], append=angle[order[0]] + 2 * np.pi)
    if (distinct := np.count_nonzero(gaps > 1e-9)) < FEWEST_ANGLES:
        raise InputError(
            f"angle_deg: expected at least {FEWEST_ANGLES} different angles, got {distinct}"
        )
    order = np.roll(order, -1 - gaps.argmax())
    first = (angle[order[0]] + np.pi) % (2 * np.pi) - np.pi
    second_widest, widest = np.sort(gaps)[-2:]
    return (
        first + (angle[order] - angle[order[0]]) % (2 * np.pi),
        order,
        bool(widest > 2.01 * second_widest),
    )


def _places(directions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`[M, 3]`, from the phases between pairs of rows. Near pairs come first: they do not wrap."""
    lags = [1 << power for power in range((len(rows) - 1).bit_length())]
    pairs = np.concatenate(
        [np.arange(len(rows) - lag)[:, None] + np.array([0, lag]) for lag in lags]
    )
    steps = 2 * np.pi * np.diff(directions[pairs, :2], axis=1)[:, 0]
    lengths, places = np.linalg.norm(steps, axis=-1), np.zeros((rows.shape[1], 2))
    reach = np.median((nearest := lengths[: len(rows) - 1])[nearest > 1e-9]) * 1.001
    for growth in [1, 1, 1, *2.0 ** np.arange(np.log2(lengths.max() / reach) + 1)]:
        near = np.flatnonzero(lengths <= growth * reach)
        near = near[:: len(near) // 2048 + 1]
        turned = (
            rows[pairs[near, 1]]
            * rows[pairs[near, 0]].conj()
            * np.exp(-1j * steps[near] @ places.T)
        )
        common = turned.sum(-1, keepdims=True)
        weights = np.abs(turned) * np.abs(common) ** 4
        normal = np.einsum("pm,pa,pb->mab", weights, steps[near], steps[near], optimize=True)
        # What a narrow sector or a dead channel leaves open stays as it is.
        normal += (1e-6 * np.trace(normal.mean(0)) + 1e-300) * np.eye(2)
        pull = (weights * np.angle(turned * common.conj())).T @ steps[near]
        places += np.linalg.solve(normal, pull[..., None])[..., 0]
    return np.pad(places, [(0, 0), (0, 1)])


def _check_steps(angle: np.ndarray, rows: np.ndarray, turns: np.ndarray) -> bool:
    """Returns whether neighbours are so alike that no phase can have wrapped between them."""
    is_step = np.diff(angle) > 1e-9
    likeness = np.abs((rows[1:] * rows[:-1].conj()).sum(-1))[is_step]
    if np.quantile(likeness, 0.75) < _LEAST_LIKENESS:
        raise _too_coarse(angle, "neighbouring rows have almost nothing in common")
    power, change = np.square(np.abs(rows)).mean(0), np.diff(turns, axis=0)[is_step]
    beamwidths = np.median(np.sqrt(12 * np.square(change - (change @ power)[:, None]) @ power))
    if beamwidths > _WIDEST_STEP_BEAMWIDTHS:
        raise _too_coarse(angle, "neighbouring rows are more than a beamwidth apart")
    if np.abs(rows @ rows[0].conj()).min() > 1 - 1e-6:
        raise InputError("response: all rows are alike, but they must change with the angle.")
    return bool(np.median(likeness) > _DENSE_LIKENESS)


def _too_coarse(angle: np.ndarray, symptom: str) -> InputError:
    gaps = np.degrees(np.diff(angle))
    return InputError(
        f"response: the table is too coarse for the array's aperture, or too noisy: {symptom}. Its "
        f"usual step is {np.median(gaps[gaps > 1e-7]):.3g} degrees. Measure at least twice in each "
        "beamwidth, which is 57 degrees divided by the aperture in wavelengths. Also check that "
        "each row belongs to its angle."
    )


def _aligned(rows: np.ndarray, angle: np.ndarray, is_sector: bool) -> np.ndarray:
    """Each row with the phase of those just before it. One bad row does not break the chain."""
    rows, recent = rows.copy(), rows[0]
    for row in rows:
        row *= np.exp(1j * np.angle(np.vdot(row, recent)))
        recent = recent / 2 + row
    mismatch = 0 if is_sector else np.angle(np.vdot(recent, rows[0]))
    return rows * np.exp(1j * mismatch * (angle - angle[0]) / (2 * np.pi))[:, None]


def _best_series(phase: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> _Series:
    """Longer series are tried until three in turn have not done clearly better."""
    best, lowest, misses = None, np.inf, 0
    for order in _ORDERS[len(rows) >= _ORDERS]:
        series = _series(phase, rows, weights, order)
        if (error := weights @ series.errors / weights.sum()) < 0.99 * lowest - 1e-10:
            best, lowest, misses = series, error, 0
        elif (misses := misses + 1) == 3:
            break
    assert best is not None
    return best


def _series(phase: np.ndarray, rows: np.ndarray, weights: np.ndarray, order: float) -> _Series:
    """Harmonics fade from about `order` on. The ridge is the one of least leave-one-out error."""
    harmonics = np.arange(-int(3 * order), int(3 * order) + 1)
    sizes = np.exp(-np.square(harmonics / order) / 2) / order**0.5 + 10 * (harmonics == 0)
    roots = np.sqrt(weights)[:, None]
    left, singular, right = np.linalg.svd(
        roots * sizes * np.exp(1j * np.outer(phase, harmonics)), full_matrices=False
    )
    along, shares = left.conj().T @ (roots * rows), np.square(np.abs(left))

    def left_out(ridge: float) -> tuple[np.ndarray, np.ndarray]:
        kept = np.square(singular) / (np.square(singular) + ridge)
        misses = rows - left * kept @ along / roots
        predicted = rows - misses / np.maximum(1 - shares @ kept, 1e-14)[:, None]
        return predicted, 1 - np.square(np.abs((unit(predicted).conj() * rows).sum(-1)))

    ridge = min(_RIDGES, key=lambda ridge: weights @ left_out(ridge)[1])
    mixing, damped = sizes[:, None] * right.conj().T, np.square(singular) + ridge
    covariance = (
        np.diag(np.square(sizes)) / ridge - mixing * (1 / ridge - 1 / damped) @ mixing.conj().T
    )
    predicted, errors = left_out(ridge)
    return _Series(
        harmonics, mixing * (singular / damped) @ along, covariance, predicted, errors.clip(0)
    )


def _say_if_doubtful(
    angle: np.ndarray, errors: np.ndarray, knots: np.ndarray, doubt: np.ndarray
) -> None:
    def degrees(radians: np.ndarray) -> str:
        values = (np.degrees(radians) + 180) % 360 - 180
        return ", ".join([f"{value:.4g}" for value in values[:6]] + ["..."] * (len(values) > 6))

    if np.ptp(angle) <= np.radians(2 * np.pi):
        logger.warning(
            "The table covers only %.2g degrees. If its angles are in radians, convert them.",
            np.degrees(np.ptp(angle)),
        )
    if (is_odd := errors > max(0.5, _OUTLIER_ERRORS * np.median(errors))).any():
        logger.warning(
            "The table's rows at %s degrees do not fit the rows beside them, so they count less.",
            degrees(angle[is_odd]),
        )
    if doubt.max() > _DOUBTFUL_ERROR:
        logger.warning(
            "The table has too few rows around %s degrees. Directions there are less reliable.",
            degrees(knots[[doubt.argmax()]]),
        )

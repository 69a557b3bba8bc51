"""The last steps of a fit whose errors are mostly in phase.

Least squares trusts a channel's phase as much as its magnitude, so a strong target's phase errors
move a weak one. The fit that weighs the two by their variances is the fixed point of plain fits to
other data: the last fit, plus its residual with those two parts weighed.
"""

from keras_cadmm._tensorflow import tf
from keras_cadmm.inference import fit_constants as constants
from keras_cadmm.inference.graph.criterion import Criterion, Judge
from keras_cadmm.inference.graph.fit import Fit
from keras_cadmm.inference.graph.rows import repeat, select
from keras_cadmm.networks.ops import power

_Rows = tuple[
    tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor, Fit
]  # wanted, y, the magnitudes' share, the ridge


def polish(judge: Judge, criterion: Criterion, y: tf.Tensor, fit: Fit, wanted: tf.Tensor) -> Fit:
    """Moves the frequencies and the amplitudes. The rest stays that of the least-squares fit."""
    fitter = judge.fitter

    def step(rows: _Rows) -> _Rows:
        wanted, y, magnitude, ridge, last = rows
        fitted = fitter.fitted(last)
        weighed = fitted + fitter.weighed_residual(y, fitted, magnitude)
        last = fitter.evaluate(weighed, last.count, last.frequency, ridge)
        last = fitter.evaluate(weighed, last.count, fitter.stepped(last), ridge)
        return wanted, y, magnitude, ridge, last

    rows = (wanted, y, criterion.magnitude, fitter.ridge(fit), fit._replace(misfit=()))
    moved = repeat(step, rows, where=lambda r: r[0], limit=constants.POLISH_ROUNDS)[-1]
    residual = tf.reduce_mean(power(y - fitter.fitted(moved)), -1)
    moved = moved._replace(residual=tf.cast(residual, tf.float64))
    better = wanted & (judge.weighed(criterion, y, moved).misfit < fit.misfit)
    return select(better, fit._replace(frequency=moved.frequency, amplitude=moved.amplitude), fit)

"""Telling sources from a field that comes from all sides, as a room's reverberation does.

Elements closer than half a wavelength hear much the same of such a field. It then fills several
eigenvalues of the covariance, as a ring of weak sources would, and a fit of those pulls the real
ones aside. Whitened by the field's own covariance, only the real sources stand out.
"""

import numpy as np

from keras_cadmm.geometry.manifold import Manifold

_THERMAL_SHARES = 10.0 ** -np.arange(0, 4.1, 0.5)  # of the field's power
_RATIO = 4  # an eigenvalue stands out if it is this many times the mean of the smaller ones
# A real field is not quite even. Whitened, its eigenvalues may keep so much of an `_unevenness`,
# and this share of the one that they had.
_MOST_UNEVEN, _SHARE_LEFT = 0.5, 0.8


class DiffuseField:
    """Unless it `is_coloured`, it is white noise to this array."""

    def __init__(self, manifold: Manifold) -> None:
        places = manifold.places
        field = np.sinc(2 * np.linalg.norm(places[:, None] - places, axis=-1))
        if manifold.envelope:
            rows = manifold.envelope.coefficients
            field = field * (rows.T @ rows.conj()) / len(rows)
        self._powers, self._modes = np.linalg.eigh(field)
        self.is_coloured = bool(self._powers[-1] > _RATIO * self._powers[0])

    def sources(self, r: np.ndarray, most: int) -> np.ndarray:
        """For covariances `[B, M, M]`, how many sources stand out from such a field, up to `most`.

        It is 0 where none does, or where the rest is no such field.
        """
        weights = (self._powers.clip(0) + _THERMAL_SHARES[:, None, None]) ** -0.5
        in_modes = self._modes.conj().T @ r @ self._modes
        plain = _falling(r)
        whitened = _falling(in_modes * weights[..., None] * weights[..., None, :])
        count = np.zeros(len(r), int)
        for k in range(1, min(most, r.shape[-1] - 3) + 1):
            uneven = _unevenness(whitened[..., k:])
            best = whitened[uneven.argmin(0), np.arange(len(r))]
            is_field = uneven.min(0) < np.minimum(
                _SHARE_LEFT * _unevenness(plain[:, k:]), _MOST_UNEVEN
            )
            count[is_field & (best[:, k - 1] > _RATIO * best[:, k:].mean(-1))] = k
        return count


def _falling(r: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvalsh(r)[..., ::-1]
    return np.maximum(values / values[..., :1], 1e-9)


def _unevenness(values: np.ndarray) -> np.ndarray:
    """The logarithm of their mean over their geometric mean, which is 0 for white noise."""
    return np.log(values.mean(-1)) - np.log(values).mean(-1)

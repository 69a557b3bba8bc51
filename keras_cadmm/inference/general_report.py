"""From the general fit's coordinates to lists of targets with their angles."""

import numpy as np

from keras_cadmm.geometry.manifold import Manifold
from keras_cadmm.inference.fit_constants import ENDFIRE_DEVIATIONS
from keras_cadmm.inference.kernel.general import VALID
from keras_cadmm.inference.targets import PlanarTargets, Targets

_WIDEST_DEG = 90


def report(
    manifold: Manifold, results: np.ndarray, fewest: np.ndarray | None, out: Targets
) -> None:
    """Fill `out` from the kernel's `results`. `fewest` is the least count of each block."""
    dimensions = manifold.dimensions
    row, slot = np.nonzero(np.arange(out.angle_deg.shape[1]) < results["count"][:, None])
    found = results["targets"][row, slot]
    place = manifold.nearest_alias(found["place"][:, :dimensions].astype(float))
    covariance = found["spread"][:, np.add.outer(range(dimensions), range(dimensions))].astype(
        float
    )
    size = np.abs(found["amplitude"])

    # Sines far past the horizon are no direction, and no target unless the count needs them.
    radius = np.linalg.norm(place, axis=-1) * (not manifold.is_round)
    deviation = np.sqrt(np.abs(np.einsum("pa,pab,pb->p", place, covariance, place)))
    is_kept = radius * (radius - 1) <= ENDFIRE_DEVIATIONS * deviation
    if fewest is not None:
        is_kept[np.lexsort((-size, ~is_kept, row))[slot < fewest[row]]] = True
    hidden = np.bincount(row, found["share"] * ~is_kept, len(results))

    order = (order := np.lexsort((-size, row)))[is_kept[order]]
    row, place, covariance = row[order], place[order], covariance[order]
    out.count[:] = np.bincount(row, minlength=len(results))
    slot = np.arange(len(row)) - (np.cumsum(out.count) - out.count)[row]
    vectors = manifold.vectors(place)
    angles, deviations = manifold.angles_deg(vectors), _deviations_deg(manifold, place, covariance)
    to_origin = np.exp(-2j * np.pi * (vectors @ manifold.rotation @ manifold.centre))
    columns = {"amplitude": found["amplitude"][order] * to_origin}
    if isinstance(out, PlanarTargets):
        if dimensions == 1:  # a turn around the line goes unseen
            deviations[:, int(not manifold.is_upright)] = _WIDEST_DEG
        columns |= {"elevation_deg": angles[:, 1], "elevation_std_deg": deviations[:, 1]}
    columns |= {"angle_deg": angles[:, 0], "angle_std_deg": deviations[:, 0]}
    for name, column in columns.items():
        getattr(out, name).fill(complex(np.nan, np.nan) if name == "amplitude" else np.nan)
        getattr(out, name)[row, slot] = column
    out.valid[:], out.saturated[:] = results["state"] == VALID, results["saturated"]
    out.noise_variance[:] = np.where(out.valid, results["noise_variance"], np.nan)
    out.unexplained[:] = np.where(out.valid, np.minimum(results["unexplained"] + hidden, 1), np.nan)


def _deviations_deg(manifold: Manifold, place: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`[P, 2]`, from the angles one deviation to either side, which also holds at endfire."""
    steps = np.sqrt(np.abs(covariance))
    if manifold.dimensions == 2:  # the rows of Cholesky's factor
        steps[:, 0, 1], steps[:, 1, 0] = covariance[:, 0, 1] / (steps[:, 0, 0] + 1e-30), 0
        steps[:, 1, 1] = np.sqrt(np.maximum(covariance[:, 1, 1] - np.square(steps[:, 0, 1]), 0))
    after, before = manifold.angles_deg(manifold.vectors(place[:, None], np.array([steps, -steps])))
    change = np.abs(after - before)
    return np.linalg.norm(np.minimum(change, 360 - change) / 2, axis=1)

"""Each channel's complex gain, measured on one reflector."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.description.radar import Radar, ideal_echo
from keras_cadmm.errors import InputError, as_numbers
from keras_cadmm.geometry.any_array import AnyArray, check_any_array
from keras_cadmm.inference.model import check_gains
from keras_cadmm.radar.inspection.faults import DEAD
from keras_cadmm.radar.inspection.snapshot_faults import faults_of_snapshots, sum_of_products
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.plane_waves import CLUTTER_RESIDUAL, single_residual

_RIVAL_DB = 15  # a cell this much below the strongest may still be the reflector
_AT_THE_ANGLE = 0.6  # the share of a cell's power that shows it to be at the given angle
_CLEAN_SHARE = 0.8  # of the energy, below which more than one reflector or much noise is there

logger = logging.getLogger(__name__)


def calibrate(
    snapshots: ArrayLike,
    array: AnyArray,
    angle_deg: float,
    *,
    conjugate: bool = False,
    elevation_deg: float = 0.0,
) -> np.ndarray:
    """The channels' gains, from snapshots of one reflector at a known angle.

    The model is `y = c g a(angle) + noise`, with any amplitude c in each snapshot. Then g a is the
    principal eigenvector of the snapshots' covariance. For a board's frames, use
    `Recording.calibrate`.

    Args:
        snapshots: Complex `[..., M]`.
        array: A `LinearArray`, a `PlanarArray` or an `ArbitraryArray`.
        angle_deg: The reflector's azimuth, in degrees.
        conjugate: True if the data have the opposite sign convention.
        elevation_deg: The reflector's elevation in degrees, on a planar array.

    Returns:
        The gains g, complex `[M]`. Their mean power is 1, and the first has phase 0.
    """
    y, array = as_numbers("snapshots", snapshots), check_any_array(array)
    if y.dtype.kind != "c" or y.shape[-1:] != (array.size,):
        raise InputError(
            f"snapshots: expected complex [..., {array.size}], got {y.dtype} {y.shape}"
        )
    echo = ideal_echo(array, angle_deg, elevation_deg, conjugate)
    y = y.reshape(-1, array.size)
    channels = tuple(range(array.size))
    radar = Radar(array=array, width=array.size, channels=channels, transmitters=1)
    faults = faults_of_snapshots([sum_of_products(y)], radar)
    dead = [channel for channel, fault in faults.items() if fault == DEAD]
    if dead:
        raise InputError(
            f"snapshots: expected an echo in every channel, got none in {dead}. Those channels are "
            "dead, so leave them out."
        )
    return reflector_gains(y, echo)


def reflector_gains(y: np.ndarray, echo: np.ndarray) -> np.ndarray:
    """The gains, from snapshots `[B, M]` of a reflector whose ideal `echo` is known."""
    products = sum_of_products(y)[0]
    if not products.any():
        raise InputError("snapshots: expected a reflector's echo, got only zeros, NaN or Inf")
    values, vectors = np.linalg.eigh(products)
    share = values[-1] / values.sum()
    if share < _CLEAN_SHARE:
        logger.warning(
            "One reflector explains only %.0f%% of these snapshots, so the gains may be poor.",
            100 * share,
        )
    return check_gains("snapshots", normalised(vectors[:, -1] / echo))


def cells_of_reflector(cells: Echoes, radar: Radar, direction: tuple[float, float]) -> Echoes:
    """Those of several frames' strong cells that hold the reflector, the strongest first.

    The reflector is the strongest cell, unless a strong one is plainly in its direction. Only a
    clean plane wave shows that, since a board with large errors shows no direction rightly.
    """
    cells = cells[np.argsort(-cells.power)]
    calibrated, echo = cells.calibrated(radar.gains), radar.echo(*direction)
    beam_power = np.square(np.abs(calibrated.aligned @ echo.conj())) / len(echo) ** 2
    residual = single_residual(calibrated.aligned, radar.array) - calibrated.noise_share
    is_candidate = (beam_power > _AT_THE_ANGLE * calibrated.power) & (residual < CLUTTER_RESIDUAL)
    is_candidate &= cells.power > cells.power[0] * 10 ** (-_RIVAL_DB / 10)
    chosen = int(is_candidate.argmax())
    is_same_range = np.abs(cells.range_bin - cells.range_bin[chosen]) <= 1
    is_reflector = is_same_range & (np.abs(cells.doppler_bin - cells.doppler_bin[chosen]) <= 1)
    return cells[is_reflector]


def normalised(gains: np.ndarray) -> np.ndarray:
    """The gains at a mean power of 1, with the first at phase 0."""
    gains = gains / np.sqrt(np.mean(np.abs(gains) ** 2))
    return gains * np.exp(-1j * np.angle(gains[0]))

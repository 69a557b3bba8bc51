"""Raw FMCW frames of point targets."""

import numpy as np
from numpy.typing import ArrayLike

from keras_cadmm.errors import InputError, as_numbers, check_integer, check_positive
from keras_cadmm.geometry.array import Array, check_array


def simulate_frame(
    array: Array,
    targets: ArrayLike,
    chirps: int,
    samples: int,
    transmitters: int = 1,
    noise_variance: float = 0.0,
    seed: int = 0,
) -> np.ndarray:
    """A simulated frame of a TDM radar: complex `[chirps, channels, samples]`.

    Args:
        array: The virtual array, with its channels transmitter by transmitter.
        targets: One row for each target: range bin, Doppler bin, azimuth in degrees, and amplitude.
            On a planar array, the elevation in degrees follows.
        chirps: The number of chirps that each transmitter sends.
        samples: The number of ADC samples in a chirp.
        transmitters: The number of time-multiplexed (TDM) transmitters.
        noise_variance: The variance of the noise in each sample.
        seed: The seed of the random numbers.
    """
    rng, size = np.random.default_rng(check_integer("seed", seed, 0)), check_array(array).size
    shape = (check_integer("chirps", chirps, 1), size, check_integer("samples", samples, 1))
    check_integer("transmitters", transmitters, 1, size)
    check_positive("noise_variance", noise_variance, or_zero=True)
    frame = rng.standard_normal((*shape, 2)) @ np.array([1, 1j]) * np.sqrt(noise_variance / 2)
    turn = np.arange(array.size) * transmitters // array.size
    sent = np.arange(chirps)[:, None] + turn / transmitters
    rows, columns = as_numbers("targets", targets), 3 + array.axes
    if rows.size % columns or (rows.ndim > 1 and rows.shape[-1] != columns):
        raise InputError(f"targets: expected rows of {columns} numbers, got shape {rows.shape}")
    for range_bin, doppler_bin, angle_deg, amplitude, *elevation_deg in rows.reshape(-1, columns):
        slow = np.exp(2j * np.pi * doppler_bin * sent / chirps)
        slow *= amplitude * array.steering(array.frequency(*np.real([angle_deg, *elevation_deg])))
        frame += slow[..., None] * np.exp(2j * np.pi * range_bin * np.arange(samples) / samples)
    return frame.astype(np.complex64)

"""Noticing that a chirp's values are in other units than hertz and seconds."""

import logging

from keras_cadmm.description.chirp import Chirp
from keras_cadmm.errors import InputError

# Each value's usual range, and the units that data sheets and TI's tools use, likeliest first.
_USUAL = {
    "carrier_hz": (1e9, 3e11, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3}),
    "slope_hz_per_s": (1e11, 1e15, {"MHz/us": 1e12, "kHz/us": 1e9, "Hz/us": 1e6, "Hz/ms": 1e3}),
    "sample_rate_hz": (1e5, 1e8, {"ksps": 1e3, "Msps": 1e6}),
    "chirp_period_s": (2e-6, 1e-2, {"microseconds": 1e-6, "milliseconds": 1e-3}),
}

_LIKELY_SAMPLES = (8, 64, 512, 4096)  # tried where the length of a chirp is not known

logger = logging.getLogger(__name__)


def check_units(name: str, chirp: Chirp, samples: int | None) -> None:
    """Refuse a chirp that no radar could send, and name the likely units."""
    faults = [_fault(chirp, length) for length in ([samples] if samples else _LIKELY_SAMPLES)]
    if not all(faults):
        return
    guesses = [_other_unit(key, getattr(chirp, key)) for key in _USUAL]
    hint = " ".join(filter(None, guesses)) or "Every value is in hertz and seconds."
    raise InputError(f"{name}: no radar can send this chirp, which has {faults[0]}. {hint}")


def say_if_period_is_long(name: str, chirp: Chirp) -> None:
    """Warn of a chirp period that is possible, but is more likely that of a frame."""
    longest_usual_s = _USUAL["chirp_period_s"][1]
    if chirp.chirp_period_s > max(longest_usual_s, chirp.carrier_hz / chirp.slope_hz_per_s):
        logger.warning(
            "%s: chirp_period_s is unusually long. Check that it is in seconds, and that it is "
            "the period of a chirp and not of a frame.",
            name,
        )


def _other_unit(key: str, value: float) -> str | None:
    """A value that is unusual in its own unit, and usual in another, is likely in that one."""
    low, high, units = _USUAL[key]
    if low <= value <= high:
        return None
    for unit, factor in units.items():
        if low <= value * factor <= high:
            return f"{key} = {value:g} looks like {unit}: write {value * factor:g}."
    return None


def _fault(chirp: Chirp, samples: int) -> str | None:
    """What makes this chirp impossible. The limits lie far beyond those of any real radar."""
    duration_s = samples / chirp.sample_rate_hz
    sweep_hz = chirp.slope_hz_per_s * duration_s
    if not 1e6 <= chirp.carrier_hz <= 1e13:
        return f"a carrier of {chirp.carrier_hz:g} Hz"
    if duration_s > 1.01 * chirp.chirp_period_s:
        return f"{samples} samples that last {duration_s:g} s, longer than its period"
    if not 2e-5 <= sweep_hz / chirp.carrier_hz <= 2:
        return f"a sweep of {sweep_hz:g} Hz around a carrier of {chirp.carrier_hz:g} Hz"
    if chirp.chirp_period_s > min(4, 1000 * chirp.carrier_hz / chirp.slope_hz_per_s):
        return f"a period of {chirp.chirp_period_s:g} s"
    return None

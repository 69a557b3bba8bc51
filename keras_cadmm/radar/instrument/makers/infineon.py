"""The config.json of Infineon's Radar SDK and of its recordings."""

from typing import Any

from keras_cadmm.radar.instrument.makers import CannotFollow, Settings


def read_json(record: dict[str, Any]) -> Settings:
    """Its two frequencies are those of the first and the last sample."""
    if (shape := record["device_config"].get("fmcw_single_shape")) is None:
        raise CannotFollow(f"{', '.join(record['device_config'])}. Record an fmcw_single_shape")
    start = shape.get("start_frequency_Hz") or shape["lower_frequency_Hz"]
    end = shape.get("end_frequency_Hz") or shape["upper_frequency_Hz"]
    samples, rate, order = (
        shape["num_samples_per_chirp"],
        shape["sample_rate_Hz"],
        shape["tx_antennas"],
    )
    if end <= start or len(order) != 1:
        raise CannotFollow("a falling chirp, or several transmitters. Record a rising one with one")
    chirp = {
        "carrier_hz": (start + end) / 2,
        "slope_hz_per_s": (end - start) * rate / samples,
        "sample_rate_hz": rate,
        "chirp_period_s": shape["chirp_repetition_time_s"],
    }
    capture = {
        "samples": samples,
        "chirps": shape["num_chirps_per_frame"],
        "receivers": len(shape["rx_antennas"]),
        "enabled_receivers": sorted(shape["rx_antennas"]),
        "transmitters": 1,
        "sending_order": order,
        "real": True,
        "bits": 12,
        "offset_binary": True,
        "interleaved": True,
    }
    return Settings(chirp, capture, unstated=frozenset({"interleaved", "offset_binary"}))

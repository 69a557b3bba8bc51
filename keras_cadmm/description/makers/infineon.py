"""The config.json of Infineon's Radar SDK and of its recordings."""

from typing import Any

from keras_cadmm.description.makers import CannotFollow, Settings
from keras_cadmm.description.makers.vocabulary import INFINEON

# From the ramp's start to the first sample: the driver's default, which the file does not record.
_WAIT_S = (8 * 31 + 1) / 80e6


def read_json(record: dict[str, Any]) -> Settings:
    """Its two frequencies are those of the ramp's start and of the last sample."""
    config = record["device_config"]
    if (shape := config.get("fmcw_single_shape")) is None:
        INFINEON.refuse(config)
        raise CannotFollow(f"{', '.join(config)}. Record an fmcw_single_shape")
    start = shape.get("start_frequency_Hz") or shape["lower_frequency_Hz"]
    end = shape.get("end_frequency_Hz") or shape["upper_frequency_Hz"]
    samples, rate = shape["num_samples_per_chirp"], shape["sample_rate_Hz"]
    INFINEON.refuse(
        ["mimo_mode"] * (len(shape["tx_antennas"]) != 1 or shape.get("mimo_mode") == "tdm")
    )
    if end <= start:
        raise CannotFollow("a chirp that does not rise. Record with a positive slope")
    slope = (end - start) / (_WAIT_S + samples / rate)
    chirp = {
        "carrier_hz": start + slope * (_WAIT_S + samples / rate / 2),
        "slope_hz_per_s": slope,
        "sample_rate_hz": rate,
        "chirp_period_s": shape["chirp_repetition_time_s"],
        "frame_period_s": shape.get("frame_repetition_time_s") or None,
    }
    capture = {
        "samples": samples,
        "chirps": shape["num_chirps_per_frame"],
        "receivers": len(shape["rx_antennas"]),
        "enabled_receivers": sorted(shape["rx_antennas"]),
        "transmitters": 1,
        "sending_order": shape["tx_antennas"],
        "real": True,
        "bits": 12,
        "offset_binary": True,
        "interleaved": True,
    }
    found = Settings(
        chirp,
        capture,
        unstated=frozenset({"interleaved", "offset_binary"}),
        axes=("frame", "rx", "chirp", "sample"),
    )
    return INFINEON.explained(found, [*config, *shape])

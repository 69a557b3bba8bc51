"""The advice for a radar that moves faster than its Doppler axis reaches."""

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import option
from keras_cadmm.radar.processing.echoes import Echoes


def advice_on_drive(cells: Echoes, radar: Radar, folds: int) -> str | None:
    """A warning if these cells have a motion that so many folds do not reach."""
    speeds = np.linalg.norm(cells.motion[cells.has_motion, :3], axis=-1)
    if not len(speeds) or speeds.max() < folds / 2:
        return None
    remedy = option("ego_velocity", "auto")
    if radar.chirp is None:
        return (
            "The radar itself moves faster than its Doppler axis reaches, so the speeds and angles "
            f"of what stands still are wrong: give {remedy}, and its settings in {option('chirp')}."
        )
    cycle_m_per_s = radar.chirp.cycle_m_per_s(radar.transmitters)
    return (
        f"The radar itself moves at up to {speeds.max() * cycle_m_per_s:.1f} m/s, but speeds fold "
        f"at {folds / 2 * cycle_m_per_s:.1f} m/s. So the speeds and angles of what stands still "
        f"are wrong: give {remedy}."
    )

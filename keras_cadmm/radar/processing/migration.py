"""Range migration: a fast target crosses range bins within a frame."""

from keras_cadmm.description.radar import Radar


def bins_a_cycle(radar: Radar, chirps: int, samples: int) -> float:
    """The range bins that a target of one cycle a loop crosses in a frame; 0 without settings."""
    if radar.chirp is None:
        return 0.0
    return chirps * samples * radar.chirp.sweep_hz_a_sample / radar.chirp.carrier_hz

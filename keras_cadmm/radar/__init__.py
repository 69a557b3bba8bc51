"""Radar data as engineers have it: files, calibration, and whole frames. NumPy and SciPy only."""

from keras_cadmm.files.snapshots import read_snapshots
from keras_cadmm.radar.calibration_file import read_calibration, write_calibration
from keras_cadmm.radar.captures import open_frames
from keras_cadmm.radar.chirp import Capture, Chirp
from keras_cadmm.radar.detection import Cells, detect
from keras_cadmm.radar.frames import correct_doppler, doppler_bins, range_doppler
from keras_cadmm.radar.reflector import calibrate
from keras_cadmm.radar.settings import read_settings
from keras_cadmm.radar.simulation import simulate_frame
from keras_cadmm.radar.thresholding import cfar

__all__ = [
    "Capture",
    "Cells",
    "Chirp",
    "calibrate",
    "cfar",
    "correct_doppler",
    "detect",
    "doppler_bins",
    "open_frames",
    "range_doppler",
    "read_calibration",
    "read_settings",
    "read_snapshots",
    "simulate_frame",
    "write_calibration",
]

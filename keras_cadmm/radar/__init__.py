"""From a radar's recording to points and images. Start with `Recording`."""

from keras_cadmm.description.calibration_file import read_calibration, write_calibration
from keras_cadmm.description.chirp import Capture, Chirp
from keras_cadmm.description.radar import Radar
from keras_cadmm.description.settings import read_settings
from keras_cadmm.files.snapshots import read_snapshots
from keras_cadmm.radar._released_paths import keep_released_paths
from keras_cadmm.radar.detection import detect
from keras_cadmm.radar.inspection.gains.reflector import calibrate
from keras_cadmm.radar.opening import open_frames
from keras_cadmm.radar.processing.cfar import cfar
from keras_cadmm.radar.processing.targets import Cells
from keras_cadmm.radar.processing.transforms import correct_doppler, doppler_bins, range_doppler
from keras_cadmm.radar.products.image import Image
from keras_cadmm.radar.products.points import Points
from keras_cadmm.radar.recording import Recording
from keras_cadmm.radar.simulation.frames import simulate_frame

__all__ = [
    "Capture",
    "Cells",
    "Chirp",
    "Image",
    "Points",
    "Radar",
    "Recording",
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

keep_released_paths(__name__)

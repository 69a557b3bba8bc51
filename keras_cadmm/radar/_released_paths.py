"""The modules that held the public names in earlier releases. Imports and pickles name them."""

import sys
from types import ModuleType

_NAMES = {
    "calibration": ("calibrate", "read_calibration", "write_calibration"),
    "calibration_file": ("read_calibration", "write_calibration"),
    "calibration.reflector": ("calibrate",),
    "captures": ("open_frames",),
    "captures.opening": ("open_frames",),
    "cells": (),
    "cells.detection": ("Cells", "detect"),
    "chirp": ("Capture", "Chirp", "read_settings"),
    "files": (),
    "files.cubes": ("open_frames",),
    "files.snapshots": ("read_snapshots",),
    "frames": ("Cells", "cfar", "correct_doppler", "detect", "doppler_bins", "range_doppler"),
    "instrument": (),
    "instrument.calibration_file": ("read_calibration", "write_calibration"),
    "instrument.chirp": ("Capture", "Chirp"),
    "instrument.description": ("Radar",),
    "instrument.settings": ("read_settings",),
    "reflector": ("calibrate",),
    "settings": ("read_settings",),
    "signal": (),
    "signal.thresholding": ("cfar",),
    "signal.transforms": ("correct_doppler", "doppler_bins", "range_doppler"),
    "simulation": ("simulate_frame",),
    "thresholding": ("cfar",),
}


def keep_released_paths(package: str) -> None:
    """Make each of these modules importable, with its public names in it."""
    for short, names in _NAMES.items():
        path = f"{package}.{short}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: getattr(sys.modules[package], name) for name in names})
        parent, _, own = path.rpartition(".")
        setattr(sys.modules[parent], own, module)

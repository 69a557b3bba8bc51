"""The modules that held the public names in earlier releases. Imports and pickles name them."""

import sys
from types import ModuleType

_NAMES = {
    "calibration": ("calibrate", "read_calibration", "write_calibration"),
    "calibration_file": ("read_calibration", "write_calibration"),
    "captures": ("open_frames",),
    "chirp": ("Capture", "Chirp", "read_settings"),
    "detection": ("Cells", "detect"),
    "files": (),
    "files.cubes": ("open_frames",),
    "files.snapshots": ("read_snapshots",),
    "frames": ("Cells", "cfar", "correct_doppler", "detect", "doppler_bins", "range_doppler"),
    "reflector": ("calibrate",),
    "settings": ("read_settings",),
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

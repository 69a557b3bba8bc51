"""What model folders and data files say about a radar, and a radar's part in a model."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from keras_cadmm.files.containers import DataFile
from keras_cadmm.files.labelled import stored_geometry
from keras_cadmm.geometry.array import DEFAULT_SPACING
from keras_cadmm.inference.folder import read_model
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.radar.calibration_file import radar_in_calibration
from keras_cadmm.radar.description import Calibration, Radar, Sources
from keras_cadmm.radar.settings import radar_in_settings

logger = logging.getLogger(__name__)


def gather(
    flags: Radar,
    picked: Sequence[int] = (),
    *,
    data: DataFile | None = None,
    calibration: str | None = None,
    settings: Path | None = None,
    models: Sequence[str] = (),
    built_in: bool = True,
) -> Sources:
    """Read every source. `built_in` takes a model's own calibration and sign too."""
    stored, weak = {}, {}
    if data is not None:
        positions, spacing = stored_geometry(data)
        channels = positions and tuple(range(len(positions)))
        width = channels and len(channels)
        stored[str(data.path)] = Radar(
            width=width or None, channels=channels, positions=positions, spacing=spacing
        )
    if calibration is not None:
        stored[f"the calibration {calibration}"] = radar_in_calibration(calibration)
    if settings is not None:
        stored[f"the settings {settings}"] = radar_in_settings(settings)
    for name in models:
        folder, label = read_model(name), f"the model {name}"
        model, record = folder.model, folder.record
        radar = Radar(
            positions=model.array.positions,
            spacing=model.array.spacing,
            conjugate=(built_in and model.conjugate) or None,
            array_error=(built_in and calibration is None and model.array_error) or None,
        )
        if built_in and model.correction is not None and calibration is None:
            channels = tuple(record.get("channels", ())) or None
            own = Calibration(1 / model.correction)
            stored[label] = replace(
                radar, width=record.get("width"), channels=channels, calibration=own
            )
            continue
        if built_in and model.correction is not None:
            logger.warning("Taking the gains from %s, not those built into %s.", calibration, name)
        # A network serves any spacing, so only one that somebody chose describes a radar.
        chosen = radar.spacing not in (DEFAULT_SPACING, (DEFAULT_SPACING, DEFAULT_SPACING))
        stored[label] = replace(radar, positions=None, spacing=radar.spacing if chosen else None)
        weak[label] = Radar(positions=radar.positions, spacing=None if chosen else radar.spacing)
    return Sources(flags, stored, weak, picked)


def model_for(radar: Radar, name: str) -> InferenceModel:
    """A stored model's network, with the radar's geometry, calibration and sign."""
    bare = replace(read_model(name).model, correction=None, conjugate=False)
    model = bare.adapted(radar.array, radar.gains, bool(radar.conjugate))
    return replace(model, array_error=radar.array_error or 0.0)

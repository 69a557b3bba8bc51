"""The estimator and the image's network for a radar."""

import logging
from dataclasses import replace

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, option
from keras_cadmm.geometry.planar import unambiguous_limits
from keras_cadmm.inference.estimator import (
    METHODS,
    Estimator,
    of_channels,
    with_method,
)
from keras_cadmm.inference.folder import read_model, shipped_for
from keras_cadmm.inference.kernel.binding import unsupported
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.weights import FrozenWeights

_LEAST_IMAGE_BINS = 4  # along each axis. An image runs many cells side by side, on any small grid.
_UNTRAINED_DEPTH = 30  # layers, as in the paper's networks
# A narrower field of view than these gets a notice. A board's spacing is a few percent off half a
# wavelength, but its antennas see little beyond 70 degrees anyway.
_WHOLE_VIEW_DEG = 89
_WHOLE_VIEW_OF_BOARD_DEG = 70

logger = logging.getLogger(__name__)


def estimator_for(
    radar: Radar, model: str | None, backend: str, threads: int | None, effort: int | None
) -> Estimator:
    """The estimator with the radar's geometry, gains and sign.

    `effort` is only checked against the method. None means that it was not given.
    """
    if model is None or model in METHODS:
        estimator = Estimator.for_array(
            radar.array,
            backend,
            threads,
            method=model,
            calibration=radar.gains,
            conjugate=radar.conjugate,
        )
    else:
        estimator = Estimator(model_for(radar, model), model, backend, threads)
    if estimator.backend == "numpy" and effort is not None:
        raise InputError(
            f"{option('effort')}: would have no effect on {model}, which does not search"
        )
    if radar.array.is_lattice:
        say_if_ambiguous(radar)
    return estimator


def estimator_without_faults(whole: Estimator, radar: Radar, working: Radar) -> Estimator:
    """The estimator for the channels of `working`, from that for all those of `radar`.

    A classical method that cannot run on those gives way to the default fit, with a notice.
    """
    places = [radar.channels.index(channel) for channel in working.channels]
    try:
        return of_channels(whole, places)
    except InputError as error:
        logger.warning(
            "%s cannot run on the channels that work, so the default fit takes its place. (%s)",
            whole.name,
            error,
        )
        return of_channels(with_method(whole, "nomp", None), places)


def image_weights_for(radar: Radar, name: str | None, is_whole: bool) -> FrozenWeights:
    """The network of an image. The named one is for the whole array, and not for some channels."""
    if name in METHODS:
        raise InputError(
            f"{option('model')}: expected a network, got {name}. Choose a classical method for an "
            f"image with {option('method')}."
        )
    if name is not None and is_whole:
        model = model_for(radar, name)
        obstacle = unsupported(model, _LEAST_IMAGE_BINS)
        if obstacle:
            raise InputError(f"{option('model')}: an image needs the C kernel, but {obstacle}")
        assert isinstance(model.weights, FrozenWeights)
        return model.weights
    shipped = shipped_for(radar.array, "image-") or shipped_for(radar.array, "cadmm-", "radmm-")
    if shipped:
        name, weights = shipped
        logger.debug("Using the shipped model %s.", name)
        return weights
    if is_whole:
        logger.warning(
            "No shipped model fits this array, so the image comes from untrained ADMM. "
            "`keras-cadmm train --recipe image` makes a model for it."
        )
    return FrozenWeights.untrained(radar.array, depth=_UNTRAINED_DEPTH)


def model_for(radar: Radar, name: str) -> InferenceModel:
    """A stored model's network, with the radar's geometry, calibration and sign."""
    bare = replace(read_model(name, radar.array).model, correction=None, conjugate=False)
    model = bare.adapted(radar.array, radar.gains, radar.conjugate)
    return replace(model, array_error=radar.array_error or 0.0)


def say_if_ambiguous(radar: Radar) -> None:
    """Warn if the array cannot tell some directions apart."""
    array = radar.array
    if not array.is_lattice:
        Estimator.for_array(array)  # which says it
        return
    whole_view_deg = _WHOLE_VIEW_OF_BOARD_DEG if radar.board else _WHOLE_VIEW_DEG
    limits = sorted((degrees, way) for way, degrees in unambiguous_limits(array).items())
    narrow = [
        f"+-{degrees:.1f} degrees {way}" for degrees, way in limits if degrees < whole_view_deg
    ]
    if narrow:
        logger.warning(
            "This array is unambiguous only within %s. Other targets fold into that.",
            " and ".join(narrow),
        )


def say_if_offsets_are_unused(radar: Radar) -> None:
    """Warn that snapshots cannot be freed of a calibration's beat offsets, if it has any."""
    if radar.beat_offsets is not None:
        logger.warning(
            "The calibration's beat frequency offsets are not applied. They need raw frames, as "
            "in `points`."
        )

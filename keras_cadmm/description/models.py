"""The estimator for a radar."""

import logging
from dataclasses import replace

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, option
from keras_cadmm.inference.defaults import classical_model, network_model
from keras_cadmm.inference.estimator import METHODS, Estimator, model_of, threads_of
from keras_cadmm.inference.folder import read_model, shipped_for
from keras_cadmm.inference.kernel.binding import unsupported
from keras_cadmm.inference.model import InferenceModel
from keras_cadmm.weights import FrozenWeights

_UNTRAINED_DEPTH = 30

logger = logging.getLogger(__name__)


def estimator_for(
    radar: Radar, model: str | None, backend: str, threads: int | None, effort: int | None
) -> Estimator:
    """With the radar's geometry, gains and sign. `effort` is only checked: None is not given."""
    array = radar.array
    if model is None or model in METHODS:
        found = Estimator.for_array(
            array,
            backend,
            threads,
            method=model,
            calibration=radar.gains,
            conjugate=radar.conjugate,
        )
    else:
        found = Estimator(model_for(radar, model), model, backend, threads)
    if found.backend == "numpy" and effort is not None:
        raise InputError(
            f"{option('effort')}: would have no effect on {model}, which does not search"
        )
    if radar.array.is_lattice:
        say_if_ambiguous(radar)
    return found


def image_weights_for(radar: Radar, name: str | None, is_whole: bool) -> FrozenWeights:
    """The network of an image. The named one is for the whole array, and not for some channels."""
    array = radar.array
    if name in METHODS:
        raise InputError(
            f"{option('model')}: expected a network, got {name}. Choose a classical method for an "
            f"image with {option('method')}."
        )
    if name is not None and is_whole:
        if obstacle := unsupported(model := model_for(radar, name)):
            raise InputError(f"{option('model')}: an image needs the C kernel, but {obstacle}")
        assert isinstance(model.weights, FrozenWeights)
        return model.weights
    if found := shipped_for(array, "image-") or shipped_for(array, "cadmm-", "radmm-"):
        logger.info("Using the shipped model %s.", found[0])
        return found[1]
    if is_whole:
        logger.warning(
            "No shipped model fits this array, so the image comes from untrained ADMM. "
            "`keras-cadmm train --recipe image` makes a model for it."
        )
    return FrozenWeights.untrained(array, depth=_UNTRAINED_DEPTH)


def say_if_ambiguous(radar: Radar) -> None:
    array = radar.array
    if not radar.array.is_lattice:
        Estimator.for_array(array)  # which says it
        return
    # A board's spacing is a few percent off half a wavelength, and its antennas see less than that.
    if array.field_of_view_deg < (89 if radar.board is None else 70):
        logger.warning(
            "This array is unambiguous only within +-%.1f degrees. Other targets fold into that.",
            array.field_of_view_deg,
        )


def model_for(radar: Radar, name: str) -> InferenceModel:
    """A stored model's network, with the radar's geometry, calibration and sign."""
    bare = replace(read_model(name, radar.array).model, correction=None, conjugate=False)
    model = bare.adapted(radar.array, radar.gains, radar.conjugate)
    return replace(model, array_error=radar.array_error or 0.0)


def say_if_offsets_are_unused(radar: Radar) -> None:
    if radar.beat_offsets is not None:
        logger.warning(
            "The calibration's beat frequency offsets are not applied. They need raw frames, as "
            "in `points`."
        )


def estimator_like(whole: Estimator, radar: Radar) -> Estimator:
    """For some of the channels that `whole` is for. No network was trained on just those."""
    method, array = model_of(whole).method, radar.array
    model = classical_model(array, method) if method else network_model(array)
    backend = "tensorflow" if whole.backend == "tensorflow" else "auto"
    adapted = model.adapted(None, radar.gains, radar.conjugate)
    return Estimator(adapted, method or "untrained ADMM", backend, threads_of(whole))

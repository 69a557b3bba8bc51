"""From a recording's frames to their points, one after the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from keras_cadmm.errors import InputError, option
from keras_cadmm.inference.estimator import Estimator
from keras_cadmm.inference.request import Policy
from keras_cadmm.radar.captures.frames import FrameFile, Frames, Numbered
from keras_cadmm.radar.cells.channels import ChannelWatch, Faults, in_words
from keras_cadmm.radar.cells.detection import cells_of
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.finding import find_echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.survey import Survey, finite_or_empty, spread_over
from keras_cadmm.radar.instrument.description import Radar
from keras_cadmm.radar.instrument.merging import without_channels
from keras_cadmm.radar.products.points import Origin, Points, points_of
from keras_cadmm.radar.products.view import View
from keras_cadmm.radar.signal.clipping import clipped_share
from keras_cadmm.radar.signal.cube import NotFinite


@dataclass(frozen=True)
class Chain:
    """All that turns the frames of one set of channels into cells."""

    radar: Radar
    estimator: Estimator
    detector: Detector
    survey: Survey


class PointStream:
    """`chain_for` makes the chain of the radar with fewer channels, if some are faulty."""

    def __init__(
        self,
        frames: Frames,
        whole: Chain,
        chain_for: Callable[[Radar], Chain],
        policy: Policy,
        view: View,
    ) -> None:
        self._frames, self._whole, self._chain_for = frames, whole, chain_for
        self._policy, self._view, self._watch = policy, view, ChannelWatch()
        self._chains = {frozenset[int](): whole}

    def points(self, chosen: Numbered) -> Iterator[Points]:
        frames, surveyed = self._frames, None
        with frames.notices.summed(waiting=isinstance(frames, FrameFile)):
            if isinstance(frames, FrameFile):
                surveyed = self._surveyed(frames)
            for number, frame in chosen:
                try:
                    chain, echoes, found, faults = self._found(frame)
                    self._note(number, found, faults, chain)
                except NotFinite:
                    frames.notices.add(
                        number, "some samples are NaN or Inf, so there are no points."
                    )
                    chain, echoes, found, _ = self._found(np.zeros_like(frame))
                if chain is not surveyed:
                    chain.survey.update(echoes, found)
                yield self._points(number, chain, echoes, found)

    def _surveyed(self, file: FrameFile) -> Chain:
        if self._whole.detector.cleans:
            for frame in spread_over(file, range(len(file)), few=True):
                self._found(finite_or_empty(frame))
            self._watch.settle()
        (chain := self._chain(self._watch.standing)).survey.read(file)
        return chain

    def _found(self, frame: np.ndarray) -> tuple[Chain, Echoes, Map, Faults]:
        chain = self._chain(faults := self._watch.standing)
        echoes, found = find_echoes(frame, chain.detector)
        if chain.detector.cleans and (more := self._watch.judge(echoes, found)):
            chain = self._chain(faults := faults | more)
            echoes, found = find_echoes(frame, chain.detector)
        return chain, echoes, found, faults

    def _chain(self, faults: Faults) -> Chain:
        if (key := frozenset(faults)) not in self._chains:
            try:
                self._chains[key] = self._chain_for(without_channels(self._whole.radar, key))
            except InputError:  # too few are left for an array
                self._chains[key] = self._whole
                self._whole.survey.stop_checking()  # it would blame the description
        return self._chains[key]

    def _note(self, number: int, found: Map, faults: Faults, chain: Chain) -> None:
        notices = self._frames.notices
        if found.hits is not None:
            notices.add(
                number,
                "interference or spikes hit {share} of the ADC samples, which were repaired. "
                f"{option('no_cleaning', True)} turns the repairs off.",
                np.count_nonzero(found.hits) / found.hits.size,
            )
        if share := clipped_share(found.frame):
            notices.add(
                number,
                "{share} of the ADC samples are clipped, which can add false points. Lower the RX "
                "gain or the TX power, or move the strongest reflector away.",
                share,
            )
        if faults:
            whole = self._whole.radar
            if chain is self._whole:
                result = "Too few channels work, so the angles are wrong."
            elif chain.radar.array.axes < whole.array.axes:
                result = "Those channels are left out. The others give no elevation."
            else:
                result = "Those channels are left out, and the angles come from the others."
            notices.add(number, f"{in_words(faults, whole)}. {result}")

    def _points(self, number: int, chain: Chain, echoes: Echoes, found: Map) -> Points:
        detector, estimator = chain.detector, chain.estimator
        policy = replace(self._policy, min_count=min(self._policy.min_count, estimator.max_targets))
        cells = cells_of(echoes, found.power, estimator, detector, policy, chain.survey.array_error)
        is_half = found.is_real or detector.has_image_band
        shown = detector.gate.bins_to_show(found.power.shape[1], is_half)
        has_elevation = self._whole.estimator.array.axes == 2
        return points_of(number, Origin(cells, chain.radar, shown, self._view), has_elevation)

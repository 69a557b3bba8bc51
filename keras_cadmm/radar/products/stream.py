"""From a recording's frames to their points or images, one after the other."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import InputError, option
from keras_cadmm.radar.captures.frames import FrameFile, Frames, Numbered
from keras_cadmm.radar.cells.channels import ChannelWatch, Faults, in_words
from keras_cadmm.radar.cells.detector import Detector
from keras_cadmm.radar.cells.echoes import Echoes
from keras_cadmm.radar.cells.finding import find_echoes
from keras_cadmm.radar.cells.maps import Map
from keras_cadmm.radar.cells.survey import Survey, finite_or_empty, spread_over
from keras_cadmm.radar.signal.clipping import clipped_share
from keras_cadmm.radar.signal.cube import NotFinite

Product = TypeVar("Product")
# From a frame's number, its cells, its map, and the gain errors that were measured so far.
Maker = Callable[[int, Echoes, Map, np.ndarray | None], Product]


@dataclass(frozen=True)
class Chain(Generic[Product]):
    """All that turns the frames of one set of channels into products."""

    radar: Radar
    detector: Detector
    survey: Survey
    make: Maker[Product]


class Stream(Generic[Product]):
    """The walk through a recording, with its notices.

    Args:
        chain_for: Makes the chain of the radar, and of one with fewer channels if some are faulty.
        nothing: How a notice says that a frame has no result.
    """

    def __init__(
        self,
        frames: Frames,
        radar: Radar,
        chain_for: Callable[[Radar], Chain[Product]],
        nothing: str,
    ) -> None:
        self._nothing = nothing
        self._frames, self._whole, self._chain_for = frames, chain_for(radar), chain_for
        self._chains, self._watch = {frozenset[int](): self._whole}, ChannelWatch()

    def products(self, chosen: Numbered, overlapped: bool = False) -> Iterator[Product]:
        """If `overlapped`, a stored frame's product is made while the next frame is searched."""
        steps = self._steps(chosen)
        if overlapped and isinstance(self._frames, FrameFile):
            return _one_ahead(steps)
        return (step() for step in steps)

    def _steps(self, chosen: Numbered) -> Generator[Callable[[], Product], None, None]:
        frames, surveyed = self._frames, None
        with frames.notices.summed(waiting=isinstance(frames, FrameFile)):
            if isinstance(frames, FrameFile):
                surveyed = self._surveyed(frames)
            for number, frame in chosen:
                try:
                    chain, echoes, found, faults = self._found(frame)
                    self._note(number, found, faults, chain)
                except NotFinite:
                    frames.notices.add(number, f"some samples are NaN or Inf, so {self._nothing}.")
                    chain, echoes, found, _ = self._found(np.zeros_like(frame))
                if chain is not surveyed:
                    chain.survey.update(echoes, found)
                yield partial(chain.make, number, echoes, found, chain.survey.gain_errors)

    def _surveyed(self, file: FrameFile) -> Chain[Product]:
        if self._whole.detector.cleans:
            for frame in spread_over(file, range(len(file)), few=True):
                self._found(finite_or_empty(frame))
            self._watch.settle()
        (chain := self._chain(self._watch.standing)).survey.read(file)
        return chain

    def _found(self, frame: np.ndarray) -> tuple[Chain[Product], Echoes, Map, Faults]:
        chain = self._chain(faults := self._watch.standing)
        echoes, found = find_echoes(frame, chain.detector)
        if chain.detector.cleans and (more := self._watch.judge(echoes, found)):
            chain = self._chain(faults := faults | more)
            echoes, found = find_echoes(frame, chain.detector)
        return chain, echoes, found, faults

    def _chain(self, faults: Faults) -> Chain[Product]:
        if (key := frozenset(faults)) not in self._chains:
            try:
                self._chains[key] = self._chain_for(self._whole.radar.without(key))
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


def _one_ahead(steps: Generator[Callable[[], Product], None, None]) -> Iterator[Product]:
    """Runs each step on another thread while the next is fetched. An error keeps its place."""
    running: Future[Product] | None = None
    with closing(steps), ThreadPoolExecutor(1) as worker:
        while True:
            last, running = running, None
            try:
                if (step := next(steps, None)) is not None:
                    running = worker.submit(step)
            except Exception:
                yield from [last.result()] if last else []
                raise
            if last is not None:
                yield last.result()
            if running is None:
                return

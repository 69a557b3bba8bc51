"""The walk through a recording: each frame is searched, inspected, and made into its product."""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple, TypeVar

import numpy as np

from keras_cadmm.description.radar import Radar
from keras_cadmm.errors import option
from keras_cadmm.radar.captures.frames import FrameFile, Frames, Numbered
from keras_cadmm.radar.captures.notices import FrameNotices
from keras_cadmm.radar.inspection.faults import consequence, in_words
from keras_cadmm.radar.inspection.live import LiveInspector
from keras_cadmm.radar.inspection.measuring import Inspection, InspectionSettings
from keras_cadmm.radar.inspection.stored import StoredInspector
from keras_cadmm.radar.processing.clipping import clipped_share
from keras_cadmm.radar.processing.cube import NotFinite
from keras_cadmm.radar.processing.maps import RangeDopplerMap
from keras_cadmm.radar.processing.range_gate import RangeGate
from keras_cadmm.radar.processing.search import CellSearches, FrameCells

Product = TypeVar("Product")

# Float32 ends at 1e-38, and a map's noise may lie 100 dB below its top, which must exceed this.
_SMALLEST_POWER = 1e-27


class InspectedFrame(NamedTuple):
    """All that a frame's points or its image are made from."""

    number: int
    cells: FrameCells
    inspection: Inspection


def inspected_frames(
    frames: Frames,
    chosen: Numbered,
    searches: CellSearches,
    gate: RangeGate,
    settings: InspectionSettings,
    nothing: str,
) -> Generator[InspectedFrame, None, None]:
    """Search and inspect the chosen frames, each when it is asked for, and give their notices.

    Args:
        nothing: How a notice says that a frame has no result.
    """
    notices, whole = frames.notices, searches.whole.radar
    with notices.summed(waiting=isinstance(frames, FrameFile)):
        inspector: StoredInspector | LiveInspector
        if isinstance(frames, FrameFile):
            inspector = StoredInspector(frames, searches, gate, settings)
        else:
            inspector = LiveInspector(searches, gate, settings)
        for number, frame in chosen:
            try:
                cells, faults = inspector.search(frame)
            except NotFinite:
                cause = "too large for float32" if np.isfinite(frame).all() else "NaN or Inf"
                notices.add(number, f"some samples are {cause}, so {nothing}.")
                cells, faults = searches.whole(np.zeros_like(frame)), {}
            _note_bad_samples(notices, number, cells.rd_map)
            if faults:
                working: Radar = searches.without(faults).radar
                text = f"{in_words(faults, whole)}. {consequence(faults, whole, working)}"
                notices.add(number, text)
            yield InspectedFrame(number, cells, inspector.inspection(number, cells, faults))


def one_ahead(
    make: Callable[[InspectedFrame], Product], frames: Generator[InspectedFrame, None, None]
) -> Iterator[Product]:
    """Make each product on another thread while the next frame is searched.

    An error comes after the products of all the frames before it.
    """
    running: Future[Product] | None = None
    with closing(frames), ThreadPoolExecutor(1) as worker:
        while True:
            try:
                frame = next(frames, None)
            except Exception:
                if running is not None:
                    yield running.result()
                raise
            earlier, running = running, None if frame is None else worker.submit(make, frame)
            if earlier is not None:
                yield earlier.result()
            if running is None:
                return


def _note_bad_samples(notices: FrameNotices, number: int, rd_map: RangeDopplerMap) -> None:
    if rd_map.cube.top < _SMALLEST_POWER and rd_map.frame.any():
        notices.add(
            number,
            "the samples are too small for their powers to fit float32, so targets may be lost. "
            "Scale them up, for example to the ADC's own steps.",
        )
    if rd_map.hits is not None:
        notices.add(
            number,
            "interference or spikes hit {share} of the ADC samples, which were repaired. "
            f"{option('no_cleaning', True)} turns the repairs off.",
            np.count_nonzero(rd_map.hits) / rd_map.hits.size,
        )
    clipped = clipped_share(rd_map.frame)
    if clipped:
        notices.add(
            number,
            "{share} of the ADC samples are clipped, which can add false points. Lower the RX "
            "gain or the TX power, or move the strongest reflector away.",
            clipped,
        )

"""From a map to its cells. There are two finders, each with its own list of cleaners."""

from collections.abc import Callable
from dataclasses import dataclass

from keras_cadmm.radar.processing.cleaners.mirrors import without_mirror_cells, without_mirror_peaks
from keras_cadmm.radar.processing.cleaners.neighbours import peaks_and_neighbours
from keras_cadmm.radar.processing.cleaners.ridges import without_ridge_cells, without_ridge_peaks
from keras_cadmm.radar.processing.cleaners.slow_movers import without_still_remains
from keras_cadmm.radar.processing.correction import Correction
from keras_cadmm.radar.processing.dense import dense_cells
from keras_cadmm.radar.processing.echoes import Echoes
from keras_cadmm.radar.processing.maps import RangeDopplerMap

# A cleaner returns the cells without one kind of ghost. The correction lets it fit a plane wave to
# what a ghost hides.
Cleaner = Callable[[Echoes, RangeDopplerMap, Correction], Echoes]


@dataclass(frozen=True)
class Finder:
    """A way to find the cells of a map, and the cleaners that follow it in this order."""

    find: Callable[[RangeDopplerMap, Correction], Echoes]
    cleaners: tuple[Cleaner, ...] = ()

    def __call__(self, rd_map: RangeDopplerMap, correction: Correction) -> Echoes:
        """The cells of the usable range bins as they were recorded, by range and then speed."""
        echoes = self.find(rd_map, correction)
        for cleaner in self.cleaners:
            echoes = cleaner(echoes, rd_map, correction)
        if rd_map.usable_bins == rd_map.samples:
            return echoes
        first_bin = 1 if rd_map.is_real else 0  # there a real tone meets its own mirror image
        return echoes[(echoes.range_bin >= first_bin) & (echoes.range_bin < rd_map.usable_bins)]


def bare_peaks(rd_map: RangeDopplerMap, correction: Correction | None = None) -> Echoes:
    """The peaks that pass the threshold, and nothing that they hide."""
    rows, bins = rd_map.peaks()
    return rd_map.echoes(rows, bins, rd_map.offsets(rows, bins))


def finder_for(is_dense: bool, cleans: bool, is_divided: bool) -> Finder:
    """The finder of peaks or of dense cells.

    With Doppler division, ridges and mirror images have been left out of the map already.
    """
    if not cleans:
        return Finder(dense_cells if is_dense else bare_peaks)
    ghosts: tuple[Cleaner, ...] = ()
    if is_dense and not is_divided:
        ghosts = without_ridge_cells, without_mirror_cells
    elif not is_divided:
        ghosts = without_ridge_peaks, without_mirror_peaks
    find = dense_cells if is_dense else peaks_and_neighbours
    return Finder(find, (*ghosts, without_still_remains))

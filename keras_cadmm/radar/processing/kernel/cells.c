/* The cells of a map that pass the threshold, and the peaks among them, as in ../cfar.py. */

#include "cells.h"

/* The flat indices of the cells whose level exceeds their mean by the margin, and their number. */
EXPORT size_t cadmm_cells_above(const float *level, const float *means, size_t cells, float margin,
                                int64_t *above) {
  size_t count = 0;
  for (size_t first = 0; first < cells; first += 16) {
    int any = first + 16 > cells;
    if (!any)
      for (int i = 0; i < 16; i++) any |= level[first + i] - means[first + i] > margin;
    for (size_t i = first; any && i < first + 16 && i < cells; i++)
      if (level[i] - means[i] > margin) above[count++] = i;
  }
  return count;
}

/* Those of `above` that no neighbour exceeds. The row `skipped` does not count, unless it is -1. */
EXPORT size_t cadmm_peaks_among(const float *power, int chirps, int samples, int skipped,
                                const int64_t *above, size_t cells, int64_t *peaks) {
  size_t count = 0;
  for (size_t i = 0; i < cells; i++) {
    int row = above[i] / samples, bin = above[i] % samples;
    int is_peak = row != skipped && power[above[i]] > 0;
    for (int step = -1; step <= 1 && is_peak; step++) {
      int other = wrapped(row + step, chirps);
      if (other == skipped) other = wrapped(other + step, chirps);
      for (int k = -1; k <= 1; k++)
        is_peak &= power[above[i]] >= power[(size_t)other * samples + wrapped(bin + k, samples)];
    }
    if (is_peak) peaks[count++] = above[i];
  }
  return count;
}

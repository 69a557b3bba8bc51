/* What lies around the peaks of a map. ../cleaners/surroundings.py explains it, and has the values
 * of the limits. */

#include "cells.h"

typedef struct {
  spread_table slow, fast; /* along Doppler, and along the range */
  float threshold, deviations, pull, hiding, blurred, strong;
} surroundings_limits;

typedef struct {
  cell_map map;
  surroundings_limits limits;
  int32_t cells;
  const int64_t *above; /* [cells], the flat indices of those that pass the threshold */
} searched_map;

/* One entry of `Surroundings`. The offsets are those of what lies outside the source's shadow. */
typedef struct {
  placed_cell cell;
  int32_t own, source;
  float skirt, energy;
  uint8_t exceeds, is_point;
} examined_cell;

enum { PULLED_PEAKS = 1, OTHER_CELLS };

/* Examines the peaks that skirts pull, the other cells in which skirts may hide a target, or both
 * `kinds`. `out` has room for all of them. Returns their number, or -1 if memory ran out. */
EXPORT int cadmm_surroundings(const searched_map *searched, const placed_cell *peaks, int count,
                              int kinds, examined_cell *out);

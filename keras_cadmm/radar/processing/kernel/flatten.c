/* The `flatten_job` of wavefronts.h, with one cell in each lane of a vector. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "wavefronts.h"

#include "sweeps.inc"
#include "wavefronts.inc"

int flatten_cells(const flatten_job *job) {
  const cell_table *cells = &job->cells;
  int channels = cells->channels;
  size_t vectors = 6 * channels + wavefront_size(job->tables, job->antennas);
  char *memory = malloc(vectors * sizeof(vec) + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *y = (cvec *)aligned(memory), *in_step = y + channels, *factors = in_step + channels;
  wavefront_space w = wavefront_in(job->tables, job->antennas, (vec *)(factors + channels));
  for (int first = 0; first < cells->count; first += LANES) {
    target_places places = places_in(cells, first);
    load_lanes(cells->snapshots, first, cells->count, channels, y);
    find_alignment(job->tables, places.doppler, in_step);
    for (int m = 0; m < channels; m++) in_step[m] = multiply(in_step[m], y[m]);
    find_flattening(&w, places, in_step, factors);
    for (int m = 0; m < channels; m++) y[m] = multiply(y[m], factors[m]);
    for (int lane = 0; lane < within(cells->count - first, LANES); lane++)
      write_lane(y, lane, channels, job->out + 2 * (size_t)(first + lane) * channels);
  }
  free(memory);
  return 0;
}

/* The strongest plane wave of each cell under each fold. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "waves.h"

#include "sweeps.inc"

static void write_waves(const beams_job *job, int fold, int first, wave w) {
  unit_vector d = direction_of(w);
  vec parts[4] = {d.x, d.y, d.z, maximum(1 - w.share, splat(0))};
  int count = job->cells.count;
  for (size_t part = 0; part < 4; part++) {
    float *out = job->waves + (part * job->cells.tables->folds + fold) * count + first;
    write_lanes(parts[part], out, within(count - first, LANES));
  }
}

int fold_beams(const beams_job *job) {
  const beam_tables *t = job->cells.tables;
  char *memory = malloc((2 * t->channels + sweep_size(t)) * sizeof(vec) + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *y = (cvec *)aligned(memory);
  sweep s = sweep_in(t, (vec *)(y + t->channels));
  for (int first = 0; first < job->cells.count; first += LANES) {
    ivec index = first + lane_numbers();
    load_cells(&job->cells, index & (index < job->cells.count), (ivec){0}, y);
    sweep_across(t, &s, y, t->folds);
    for (int fold = 0; fold < t->folds; fold++)
      write_waves(job, fold, first, wave_under(t, &s, y, fold));
  }
  free(memory);
  return 0;
}

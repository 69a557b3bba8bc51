/* The strongest plane wave of each cell under each fold. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "waves.h"

#include "sweeps.inc"

/* Sines beyond the horizon give the nearest direction. */
static void write_waves(const beams_job *job, int fold, int first, wave w) {
  vec shrink = reciprocal_sqrt(maximum(w.across * w.across + w.up * w.up, splat(1)));
  vec x = w.across * shrink, z = w.up * shrink;
  vec y = square_root(maximum(1 - x * x - z * z, splat(0)));
  vec parts[4] = {x, y, z, maximum(1 - w.share, splat(0))};
  int count = job->cells.count;
  for (size_t part = 0; part < 4; part++) {
    float *out = job->waves + (part * job->cells.tables->folds + fold) * count + first;
    for (int lane = 0; lane < LANES && first + lane < count; lane++) out[lane] = parts[part][lane];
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

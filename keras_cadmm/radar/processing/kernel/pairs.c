/* Two plane waves in one cell: both under a given fold, and the second under any other fold. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "waves.h"

#include "sweeps.inc"
#include "turns.inc"

/* Fits the cells that `rest` holds, from the trial `first` on. */
static void fit_pair(const pairs_job *job, const pair_space *w, int is_mixed, int first) {
  size_t trials = job->trials, at = is_mixed * trials + first;
  int count = within(job->trials - first, LANES);
  fitted_wave waves[2];
  write_lanes(fit_two_waves(w, is_mixed, waves), job->residuals + at, count);
  for (size_t which = 0; which < 2; which++) {
    unit_vector d = direction_of(waves[which].direction);
    cvec amplitude = waves[which].amplitude;
    vec parts[6] = {d.x, d.y, d.z, waves[which].fold, amplitude.re, amplitude.im};
    for (size_t part = 0; part < 6; part++)
      write_lanes(parts[part], job->waves + (2 * part + which) * 2 * trials + at, count);
  }
}

int wave_pairs(const pairs_job *job) {
  const beam_tables *t = job->cells.tables;
  char *memory = malloc((6 * t->channels + sweep_size(t)) * sizeof(vec) + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *rest = (cvec *)aligned(memory);
  pair_space w = {t, sweep_in(t, (vec *)(rest + 3 * t->channels)), rest,
                  {rest + t->channels, rest + 2 * t->channels}};
  for (int first = 0; first < job->trials; first += LANES) {
    ivec index, fold;
    for (int lane = 0; lane < LANES; lane++) {
      int trial = first + lane < job->trials ? first + lane : first;
      index[lane] = (int32_t)job->cell[trial], fold[lane] = (int32_t)job->fold[trial];
    }
    for (int is_mixed = 0; is_mixed < 2; is_mixed++) {
      load_cells(&job->cells, index, fold, rest);
      fit_pair(job, &w, is_mixed, first);
    }
  }
  free(memory);
  return 0;
}

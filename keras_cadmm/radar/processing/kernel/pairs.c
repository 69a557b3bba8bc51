/* Two plane waves in one cell: both under a given fold, and the second under any other fold.
 *
 * The waves take turns: each is the strongest one in what the other leaves of the cell.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "waves.h"

#include "sweeps.inc"

#define TURNS 3 /* that each wave takes after its first */

typedef struct {
  wave direction;
  vec fold; /* from the given one */
  cvec amplitude;
} fitted_wave;

typedef struct {
  const beam_tables *tables;
  sweep sweep;
  cvec *rest;     /* [channels], what the waves leave of the cells */
  cvec *parts[2]; /* [channels], the waves */
} workspace;

/* Gives a wave back to the rest, and takes out the strongest one under these folds instead. */
static fitted_wave take_turn(const workspace *w, int which, int first_fold, int end_fold) {
  const beam_tables *t = w->tables;
  cvec *part = w->parts[which];
  for (int m = 0; m < t->channels; m++) w->rest[m] = add(w->rest[m], part[m]);
  sweep_across(t, &w->sweep, w->rest, end_fold);
  fitted_wave best = {.direction.share = splat(-1)};
  for (int fold = first_fold; fold < end_fold; fold++) {
    wave found = wave_under(t, &w->sweep, w->rest, fold), *kept = &best.direction;
    ivec is_better = found.share > kept->share;
    *kept = (wave){choose(is_better, found.across, kept->across), choose(is_better, found.up, kept->up),
                   choose(is_better, found.share, kept->share)};
    best.fold = choose(is_better, splat(fold), best.fold);
  }
  for (int m = 0; m < t->channels; m++) {
    vec turns = best.direction.across * t->x[m] + best.direction.up * t->z[m];
    part[m] = phasor(turns + best.fold * t->turn[m]);
    best.amplitude = add(best.amplitude, multiply_conj(w->rest[m], part[m]));
  }
  best.amplitude = scale(best.amplitude, splat(1.f / t->channels));
  for (int m = 0; m < t->channels; m++) {
    part[m] = multiply(part[m], best.amplitude);
    w->rest[m] = subtract(w->rest[m], part[m]);
  }
  return best;
}

static void write_lanes(vec values, float *out, int count) {
  for (int lane = 0; lane < count; lane++) out[lane] = values[lane];
}

/* Fits the cells that `rest` holds, from the trial `first` on. */
static void fit_pair(const pairs_job *job, const workspace *w, int is_mixed, int first) {
  const beam_tables *t = w->tables;
  for (int m = 0; m < t->channels; m++) w->parts[0][m] = w->parts[1][m] = (cvec){{0}, {0}};
  fitted_wave waves[2];
  for (int turn = 0; turn <= TURNS; turn++) {
    waves[0] = take_turn(w, 0, 0, 1);
    waves[1] = take_turn(w, 1, is_mixed, is_mixed ? t->folds : 1);
  }
  size_t trials = job->trials, at = is_mixed * trials + first;
  int count = within(job->trials - first, LANES);
  vec residual = {0};
  for (int m = 0; m < t->channels; m++) residual += power(w->rest[m]);
  write_lanes(residual, job->residuals + at, count);
  for (size_t which = 0; which < 2; which++) {
    unit_vector d = direction_of(waves[which].direction);
    vec parts[6] = {d.x, d.y, d.z, waves[which].fold, waves[which].amplitude.re, waves[which].amplitude.im};
    for (size_t part = 0; part < 6; part++)
      write_lanes(parts[part], job->waves + (2 * part + which) * 2 * trials + at, count);
  }
}

int wave_pairs(const pairs_job *job) {
  const beam_tables *t = job->cells.tables;
  char *memory = malloc((6 * t->channels + sweep_size(t)) * sizeof(vec) + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *rest = (cvec *)aligned(memory);
  workspace w = {t, sweep_in(t, (vec *)(rest + 3 * t->channels)), rest,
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

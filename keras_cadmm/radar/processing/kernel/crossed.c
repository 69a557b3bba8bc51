/* The fit of a crossed pair of paths to the cells that may hold one. ../crossed_paths.py explains
 * the model, and the two quick tests that spare most cells the fit. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "waves.h"

#include "sources.inc"
#include "sweeps.inc"
#include "turns.inc"

#define ROUNDS 6     /* of refining each sine */
#define NARROWER 0.7f /* the step of a round over that of the one before */
#define RIDGE 1e-3f /* keeps the amplitudes of two nearly equal paths finite */

enum { MIDDLE_X, HALF_X, MIDDLE_Z, HALF_Z };

/* Two paths with the responses exp(j 2 pi (middle . sum +- half . place)). `place` is a channel's
 * TX - RX if they cross, and the `sum` TX + RX again if they are two plane waves. */
typedef struct {
  vec sines[4];
  vec share, balance;
} pair;

typedef struct {
  const crossed_job *job;
  cvec *y;         /* [channels], the cells */
  cvec *other;     /* [3][channels], what is made of them for a sweep */
  vec *memory;     /* for that sweep */
  uint8_t *kinds;  /* [count], of the cells */
} workspace;

/* Starts a fit for each of these cells that is no plane wave, under each fold that makes its square
 * one. */
static int add_starts(const workspace *w, const int32_t *cells, int count, crossed_fit *fits) {
  const crossed_job *job = w->job;
  const beam_tables *t = job->cells.tables;
  ivec index;
  for (int lane = 0; lane < LANES; lane++) index[lane] = cells[lane < count ? lane : 0];
  load_cells(&job->cells, index, (ivec){0}, w->y);
  sweep s = sweep_in(t, w->memory);
  sweep_across(t, &s, w->y, 1);
  ivec is_suspect = 1 - wave_under(t, &s, w->y, 0).share > job->limits.least_single;
  if (!bits_of(is_suspect)) return 0;
  for (int m = 0; m < t->channels; m++) w->other[m] = multiply(w->y[m], w->y[m]);
  normalize(w->other, t->channels);
  sweep_across(t, &s, w->other, job->folds > 1 ? t->folds : 1);
  int added = 0;
  for (int fold = 0; fold < job->folds; fold++) {
    wave doubled = wave_under(t, &s, w->other, 2 * fold % t->folds);
    for (int lane = 0; lane < count; lane++)
      if (is_suspect[lane] && doubled.share[lane] > job->limits.least_coherence)
        fits[added++] = (crossed_fit){.cell = cells[lane], .fold = fold,
                                      .middle = {doubled.across[lane] / 2, doubled.up[lane] / 2}};
  }
  return added;
}

INLINE cvec response_of(const beam_tables *t, int m, vec across, vec up) {
  return phasor(across * t->x[m] + up * t->z[m]);
}

/* The pair with its least-squares amplitudes' share of the cells, and their balance. */
static pair evaluated(const workspace *w, const beam_tables *places, pair p) {
  const beam_tables *sums = w->job->cells.tables;
  cvec first = {{0}, {0}}, second = first, overlap = first;
  for (int m = 0; m < sums->channels; m++) {
    cvec level = multiply_conj(w->y[m], response_of(sums, m, p.sines[MIDDLE_X], p.sines[MIDDLE_Z]));
    cvec half = response_of(places, m, p.sines[HALF_X], p.sines[HALF_Z]);
    first = add(first, multiply_conj(level, half));
    second = add(second, multiply(level, half));
    overlap = add(overlap, multiply(half, half));
  }
  /* The Gram matrix has `size` on its diagonal, and `overlap` under it. */
  vec size = splat(sums->channels * (1 + RIDGE));
  cvec a = subtract(scale(first, size), multiply_conj(second, overlap));
  cvec b = subtract(scale(second, size), multiply(first, overlap));
  vec explained = multiply_conj(a, first).re + multiply_conj(b, second).re;
  p.share = explained / (size * size - power(overlap));
  p.balance = square_root(minimum(power(a), power(b)) / (maximum(power(a), power(b)) + 1e-30f));
  return p;
}

/* Without its middle direction, a pair is two opposite waves on the array of its `places`. */
static pair fitted(const workspace *w, const beam_tables *places, vec middle_x, vec middle_z) {
  const beam_tables *sums = w->job->cells.tables;
  for (int m = 0; m < sums->channels; m++)
    w->other[m] = multiply_conj(w->y[m], response_of(sums, m, middle_x, middle_z));
  sweep s = sweep_in(places, w->memory);
  sweep_across(places, &s, w->other, 1);
  wave half = wave_under(places, &s, w->other, 0);
  pair p = evaluated(w, places, (pair){.sines = {middle_x, half.across, middle_z, half.up}});

  float steps[4] = {sums->across.step, places->across.step, sums->up.step, places->up.step};
  for (int round = 0; round < ROUNDS; round++)
    for (int k = 0; k < (sums->rows > 1 ? 4 : 2); k++) {
      pair left = p, right = p;
      left.sines[k] -= steps[k], right.sines[k] += steps[k];
      vec left_share = evaluated(w, places, left).share;
      vec right_share = evaluated(w, places, right).share;
      p.sines[k] += steps[k] * steps_to_top(left_share, p.share, right_share, 1);
      p = evaluated(w, places, p);
      steps[k] *= NARROWER;
    }
  return p;
}

/* The share of a plane wave from one of the pair's directions that one from the other leaves. */
static vec share_apart(const beam_tables *t, const pair *p) {
  cvec overlap = {{0}, {0}};
  for (int m = 0; m < t->channels; m++)
    overlap = add(overlap, response_of(t, m, 2 * p->sines[HALF_X], 2 * p->sines[HALF_Z]));
  return 1 - power(overlap) / ((float)t->channels * t->channels);
}

/* What two plane waves leave of these cells under these folds, found without a start. */
static vec residual_of_two(const workspace *w, ivec index, ivec fold) {
  const beam_tables *t = w->job->cells.tables;
  cvec *rest = w->other;
  pair_space space = {t, sweep_in(t, w->memory), rest,
                      {rest + t->channels, rest + 2 * t->channels}};
  fitted_wave waves[2];
  load_cells(&w->job->cells, index, fold, rest);
  return fit_two_waves(&space, 0, waves);
}

/* Ends these fits, and writes those that pass from `out` on, which may overlap them. */
static int end_fits(const workspace *w, const crossed_fit *starts, int count, crossed_fit *out) {
  const crossed_job *job = w->job;
  const crossed_limits *limits = &job->limits;
  ivec index, fold;
  vec middle_x, middle_z;
  for (int lane = 0; lane < LANES; lane++) {
    crossed_fit start = starts[lane < count ? lane : 0];
    index[lane] = start.cell, fold[lane] = start.fold;
    middle_x[lane] = start.middle[0], middle_z[lane] = start.middle[1];
  }
  load_cells(&job->cells, index, fold, w->y);
  pair p = fitted(w, job->differences, middle_x, middle_z);
  ivec passes = (1 - p.share < limits->most_residual) & (p.balance > limits->least_balance);
  passes &= share_apart(job->cells.tables, &p) > limits->least_apart;
  if (!bits_of(passes)) return 0;
  /* Two close waves are found better from their middle, and two unequal ones by turns. */
  vec plane = 1 - fitted(w, job->cells.tables, middle_x, middle_z).share;
  plane = minimum(plane, residual_of_two(w, index, fold));
  if (job->trusts_folds && bits_of(fold != 0))
    plane = minimum(plane, residual_of_two(w, index, (ivec){0}));
  int kept = 0;
  for (int lane = 0; lane < count; lane++) {
    if (!passes[lane]) continue;
    crossed_fit fit = {
        .cell = index[lane],
        .fold = fold[lane],
        .crossed = 1 - p.share[lane],
        .plane = plane[lane],
        .balance = p.balance[lane],
        .middle = {p.sines[MIDDLE_X][lane], p.sines[MIDDLE_Z][lane]},
        .half_apart = {p.sines[HALF_X][lane], p.sines[HALF_Z][lane]},
    };
    fit.source = source_of(job, w->kinds, &fit);
    int is_clear = w->kinds[fit.cell] >= PEAK && fit.crossed < limits->of_two_waves * fit.plane;
    if (is_clear || fit.source >= 0) out[kept++] = fit;
  }
  return kept;
}

int crossed_paths(const crossed_job *job) {
  const beam_tables *t = job->cells.tables;
  size_t vectors = 8 * t->channels + sweep_size(t) + sweep_size(job->differences);
  char *memory = malloc(vectors * sizeof(vec) + job->cells.count + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *y = (cvec *)aligned(memory);
  workspace w = {job, y, y + t->channels, (vec *)(y + 4 * t->channels),
                 (uint8_t *)((vec *)y + vectors)};
  find_kinds(job, w.kinds);

  int32_t waiting[LANES];
  int starts = 0, kept = 0;
  for (int cell = 0, count = 0; cell < job->cells.count; cell++) {
    if (w.kinds[cell] != OTHER) waiting[count++] = cell;
    if (count == LANES || (count && cell == job->cells.count - 1))
      starts += add_starts(&w, waiting, count, job->fits + starts), count = 0;
  }
  for (int first = 0; first < starts; first += LANES)
    kept += end_fits(&w, job->fits + first, within(starts - first, LANES), job->fits + kept);
  free(memory);
  return kept;
}

/* Which of the crossed pairs that crossed.c has fitted are bounces, and which cells around them
 * hold their skirts. ../multipath.py gives the rules, and has the values of the limits. */

#include <stdlib.h>

#include "cells.h"
#include "waves.h"

#define ERROR_CELLS 16 /* the strongest, whose single waves show the board's error */
#define RIVALS 4       /* fits of two and of three plane waves, at up to two speeds */

typedef struct {
  float most_excess, roughness, most_excess_behind, of_two_waves, of_three_waves;
  float least_error, most_error, most_single_residual, skirt_bins, skirt_residual, least_balance;
} bounce_limits;

typedef struct {
  cell_map map;
  cell_table cells; /* calibrated */
  const beam_tables *sums, *differences;
  const void *engine;      /* of the fit without a network, for `cadmm_residuals` */
  const float *thresholds; /* of that fit */
  bounce_limits limits;
  int32_t has_motion, count;
  const crossed_fit *fits;    /* [count] */
  const double *of_two_folds; /* [cells], or NULL */
  /* The fields of `Bounces`, but with an entry for each cell. The caller sets `skirts` to 0. A cell
   * that is no bounce gets an unexplained share of infinity. */
  double *doppler, *unexplained, *skirts;
  float *uncrossed; /* [cells][channels][2] */
} bounces_job;

/* A fit, and what is known of it. */
typedef struct {
  const crossed_fit *fit;
  double doppler, noise, expected; /* the last two are shares of its cell */
  int is_behind, first_rival, rivals;
} candidate;

typedef struct {
  float re, im;
} complex_number;

static complex_number phasor_of(double turns) {
  float radians = (float)(TURN_RADIANS * (turns - floor(turns + 0.5)));
  return (complex_number){cosf(radians), sinf(radians)};
}

static complex_number times(complex_number a, complex_number b) {
  return (complex_number){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

static complex_number conjugate(complex_number a) { return (complex_number){a.re, -a.im}; }
static float norm_of(complex_number a) { return a.re * a.re + a.im * a.im; }

static complex_number plus(complex_number a, complex_number b) {
  return (complex_number){a.re + b.re, a.im + b.im};
}

static complex_number scaled(complex_number a, float by) {
  return (complex_number){a.re * by, a.im * by};
}

/* A cell's snapshot times a factor, less the phase of this Doppler. */
static void align(const bounces_job *job, int cell, double doppler, float factor,
                  complex_number *y) {
  const float *parts = snapshot_of(&job->cells, cell), *turn = job->sums->turn;
  complex_number lag = {0, 0};
  for (int m = 0; m < job->cells.channels; m++) {
    if (!m || turn[m] != turn[m - 1]) lag = scaled(phasor_of(-doppler * turn[m]), factor);
    y[m] = times((complex_number){parts[2 * m], parts[2 * m + 1]}, lag);
  }
}

/* Puts a value among the `count` least, which are kept rising, unless `most` are less. */
static int insert(double value, int index, double *values, int *indices, int count, int most) {
  int at = count;
  for (; at && value < values[at - 1]; at--)
    if (at < most) values[at] = values[at - 1], indices[at] = indices[at - 1];
  if (at < most) values[at] = value, indices[at] = index;
  return count + (count < most);
}

/* What one wave leaves of this frame's single targets beyond their noise; -1 if memory ran out. */
static double board_error(const bounces_job *job, const double *powers, int variant) {
  const cell_table *cells = &job->cells;
  double keys[ERROR_CELLS], doppler[ERROR_CELLS];
  int strong[ERROR_CELLS], unused[ERROR_CELLS], count = 0, singles = 0, folds = job->sums->folds;
  for (int i = 0; i < cells->count; i++)
    count = insert(-powers[i], i, keys, strong, count, ERROR_CELLS);
  size_t parts = 2 * cells->channels;
  float *snapshots = malloc(count * (parts + 4 * folds) * sizeof(float));
  if (!snapshots) return -1;
  for (int i = 0; i < count; i++) {
    doppler[i] = cells->doppler[strong[i]];
    for (size_t k = 0; k < parts; k++) snapshots[i * parts + k] = snapshot_of(cells, strong[i])[k];
  }
  beams_job beams = {{job->sums, count, snapshots, doppler}, snapshots + count * parts};
  int has_failed = cadmm_fold_beams(&beams, variant) < 0;
  for (int i = 0; i < count && !has_failed; i++) {
    double residual = 1;
    for (int fold = 0; fold < folds; fold++)
      residual = fmin(residual, beams.waves[(3 * folds + fold) * count + i]);
    residual -= cells->noise[strong[i]] / powers[strong[i]];
    if (residual < job->limits.most_single_residual)
      singles = insert(residual, i, keys, unused, singles, ERROR_CELLS);
  }
  free(snapshots);
  double error = singles ? keys[singles / 2] : job->limits.most_error;
  return has_failed ? -1 : fmin(fmax(error, job->limits.least_error), job->limits.most_error);
}

/* Folds that are a period apart fit alike. This takes the one nearest to the source's speed.
 * Without a source, it keeps the cell's own fold if that fits, and takes the slowest if not. */
static double doppler_of(const bounces_job *job, const crossed_fit *fit) {
  double doppler = job->cells.doppler[fit->cell] + fit->fold, period = job->sums->folds;
  double usual = fit->source >= 0 ? job->cells.doppler[fit->source] : fit->fold ? 0 : doppler;
  return doppler + period * rint((usual - doppler) / period);
}

/* Adds the snapshots that plane waves are fitted to, at the candidate's Doppler and at the cell's
 * own. Without a motion to go by, a pair that had to be unfolded is no rival to a slow bounce. */
static void add_rivals(const bounces_job *job, candidate *c, complex_number *y, int32_t *counts) {
  double own = job->cells.doppler[c->fit->cell];
  c->rivals = own != c->doppler && (job->has_motion || fabs(c->doppler) > 0.5) ? RIVALS : 2;
  for (int r = 0; r < c->rivals; r++) {
    size_t row = c->first_rival + r;
    align(job, c->fit->cell, r < 2 ? c->doppler : own, 1, y + row * job->cells.channels);
    counts[row] = 2 + r % 2;
  }
}

static int beats_plane_waves(const bounces_job *job, const candidate *c, const float *residuals) {
  const float *own = residuals + c->first_rival, *other = own + c->rivals - 2;
  double two = fmin(own[0], other[0]), three = fmin(own[1], other[1]), crossed = c->fit->crossed;
  /* Two waves of different folds have about as much freedom as three of one. */
  if (job->of_two_folds) three = fmin(three, job->of_two_folds[c->fit->cell]);
  return two > c->expected && crossed < job->limits.of_two_waves * two &&
         crossed < job->limits.of_three_waves * three + c->noise;
}

/* One with a source comes first, and then the one that fits better. */
static int is_better(const candidate *a, const candidate *b) {
  if ((a->fit->source < 0) != (b->fit->source < 0)) return b->fit->source < 0;
  return a->fit->crossed < b->fit->crossed;
}

/* Points each cell's entry of `best` at its bounce, if it has one. Returns -1 if memory ran out. */
static int choose(const bounces_job *job, const double *powers, candidate *candidates,
                  const candidate **best, int variant) {
  const bounce_limits *limits = &job->limits;
  size_t room = RIVALS * (size_t)job->count;
  double error = board_error(job, powers, variant);
  complex_number *y = malloc(room * (job->cells.channels + 1) * sizeof *y);
  if (!y || error < 0) return free(y), -1;
  int32_t *counts = (int32_t *)(y + room * job->cells.channels);
  float *residuals = (float *)(counts + room);
  int rows = 0;
  for (candidate *c = candidates; c < candidates + job->count; rows += c++->rivals) {
    const crossed_fit *fit = job->fits + (c - candidates);
    double noise = job->cells.noise[fit->cell] / powers[fit->cell];
    *c = (candidate){fit, doppler_of(job, fit), noise, noise + error, 0, rows, 0};
    c->is_behind = fit->source >= 0 && fit->crossed < limits->most_excess_behind * c->expected;
    if (!c->is_behind && fit->crossed < limits->most_excess * c->expected + limits->roughness)
      add_rivals(job, c, y, counts);
  }
  int is_fitted = cadmm_residuals(job->engine, job->thresholds, &y->re, counts, rows, residuals);
  for (const candidate *c = candidates; is_fitted && c < candidates + job->count; c++) {
    const candidate **own = best + c->fit->cell;
    int is_bounce = c->is_behind || (c->rivals && beats_plane_waves(job, c, residuals));
    if (is_bounce && (!*own || is_better(c, *own))) *own = c;
  }
  free(y);
  return is_fitted ? 0 : -1;
}

/* [2][channels]: the responses of a fit's two paths, with the second beams' places for its step. */
static void find_paths(const crossed_fit *fit, const beam_tables *sums, const beam_tables *places,
                       complex_number *paths) {
  for (int m = 0; m < sums->channels; m++) {
    double middle = fit->middle[0] * sums->x[m] + fit->middle[1] * sums->z[m];
    double half = fit->half_apart[0] * places->x[m] + fit->half_apart[1] * places->z[m];
    paths[m] = phasor_of(middle + half), paths[sums->channels + m] = phasor_of(middle - half);
  }
}

/* The least-squares amplitudes of two paths in y, whose channels have a mean power of 1. Returns
 * the share that they leave. */
static double fit_paths(const complex_number *y, const complex_number *paths, int channels,
                        complex_number amplitudes[2]) {
  complex_number beams[2] = {{0, 0}, {0, 0}}, overlap = {0, 0};
  for (int m = 0; m < channels; m++) {
    for (int k = 0; k < 2; k++)
      beams[k] = plus(beams[k], times(conjugate(paths[k * channels + m]), y[m]));
    overlap = plus(overlap, times(conjugate(paths[m]), paths[channels + m]));
  }
  float determinant = fmaxf((float)channels * channels - norm_of(overlap), 1e-6f);
  for (int k = 0; k < 2; k++) {
    complex_number leak = scaled(times(k ? conjugate(overlap) : overlap, beams[1 - k]), -1);
    amplitudes[k] = scaled(plus(scaled(beams[k], channels), leak), 1 / determinant);
  }
  double rest = 0;
  for (int m = 0; m < channels; m++) {
    complex_number fitted =
        plus(times(amplitudes[0], paths[m]), times(amplitudes[1], paths[channels + m]));
    rest += norm_of(plus(y[m], scaled(fitted, -1)));
  }
  return rest / channels;
}

static int is_peak(const bounces_job *job, int cell) {
  const cell_map *map = &job->map;
  int row = row_of(job->cells.doppler_bin[cell], map->chirps),
      bin = (int)job->cells.range_bin[cell];
  float own = power_in(map, row, bin);
  return own >= fmaxf(fmaxf(power_in(map, row - 1, bin), power_in(map, row + 1, bin)),
                      fmaxf(power_in(map, row, bin - 1), power_in(map, row, bin + 1)));
}

/* Lists a bounce, and the weaker cells around it that hold its two paths, about equally strong, and
 * little else. The other cells near it hold some of its power too. `scratch` is [5][channels]. */
static void list_with_skirts(const bounces_job *job, const candidate *bounce, const double *powers,
                             complex_number *scratch) {
  const cell_table *cells = &job->cells;
  const bounce_limits *limits = &job->limits;
  int channels = cells->channels, peak = bounce->fit->cell;
  complex_number *y = scratch, *paths = y + channels, *waves = paths + 2 * channels, amplitudes[2];
  find_paths(bounce->fit, job->sums, job->differences, paths);
  find_paths(bounce->fit, job->sums, job->sums, waves);
  for (int cell = 0; cell < cells->count; cell++) {
    if (llabs(cells->range_bin[cell] - cells->range_bin[peak]) > limits->skirt_bins) continue;
    double faster = cells->doppler[cell] - bounce->doppler;
    faster -= rint(faster);
    if (fabs(faster) * cells->chirps > limits->skirt_bins) continue;
    double spread = hann_response(cells->range_bin[cell] - cells->fine_range_bin[peak]) *
                    hann_response(faster * cells->chirps - doppler_offset_of(cells, cell));
    job->skirts[cell] += spread * spread * powers[peak];
    if (cell != peak && (powers[cell] > powers[peak] || is_peak(job, cell))) continue;

    float size = (float)sqrt(powers[cell]);
    align(job, cell, bounce->doppler + faster, 1 / size, y);
    double unexplained = fit_paths(y, paths, channels, amplitudes);
    float first = sqrtf(norm_of(amplitudes[0])), second = sqrtf(norm_of(amplitudes[1]));
    int is_skirt = unexplained < limits->skirt_residual + cells->noise[cell] / powers[cell] &&
                   fminf(first, second) > limits->least_balance * fmaxf(first, second);
    if ((cell != peak && !is_skirt) || !(unexplained < job->unexplained[cell])) continue;
    job->doppler[cell] = bounce->doppler + faster, job->unexplained[cell] = unexplained;
    float *uncrossed = job->uncrossed + 2 * (size_t)cell * channels;
    for (int m = 0; m < channels; m++) {
      complex_number sum =
          plus(times(amplitudes[0], waves[m]), times(amplitudes[1], waves[channels + m]));
      uncrossed[2 * m] = size * sum.re, uncrossed[2 * m + 1] = size * sum.im;
    }
  }
}

/* Returns the number of cells that are bounces, or -1 if memory ran out. */
EXPORT int cadmm_bounces(const bounces_job *job, int variant) {
  size_t cells = job->cells.count;
  double *powers =
      calloc(cells * (sizeof(double) + sizeof(candidate *)) + job->count * sizeof(candidate) +
                 5 * job->cells.channels * sizeof(complex_number),
             1);
  if (!powers) return -1;
  candidate *candidates = (candidate *)(powers + cells);
  const candidate **best = (const candidate **)(candidates + job->count);
  for (size_t i = 0; i < cells; i++)
    powers[i] = power_of(&job->cells, i), job->unexplained[i] = INFINITY;
  int count = choose(job, powers, candidates, best, variant);
  for (size_t i = 0; count >= 0 && i < cells; i++)
    if (best[i]) list_with_skirts(job, best[i], powers, (complex_number *)(best + cells));
  for (size_t i = 0; count >= 0 && i < cells; i++)
    if (job->unexplained[i] < INFINITY) job->skirts[i] = 0, count++;
  free(powers);
  return count;
}

/* The `separate_job` of wavefronts.h, with one cell in each lane of a vector. It follows
 * `separated` of ../cleaners/shadows.py. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "portable/vector.inc"
#include "wavefronts.h"

#include "sweeps.inc"
#include "wavefronts.inc"

#define REFINING_STEPS 3 /* from the sweep's hundredth of a beamwidth to float32's last digits */
#define LEAST_NEW_SHARE 1e-10f /* of a shadow's energy outside the earlier ones; less is rounding */

/* Each array is [channels]. A cell is scaled so that its rest has an energy of 1. */
typedef struct {
  const separate_job *job;
  wavefront_space space;
  cvec *shadows;       /* one such array for each, orthogonal, at an energy of 1 or 0 */
  cvec *rest;          /* of the cell, outside the shadow */
  cvec *to_plane_wave; /* the factors of the correction */
  cvec *whole;         /* the rest, and the wave's part inside the shadow */
  cvec *wave, *visible;
} workspace;

#define ARRAYS 5 /* apart from the shadows */

static vec energy_of(const cvec *y, int channels) {
  vec energy = {0};
  for (int m = 0; m < channels; m++) energy += power(y[m]);
  return energy;
}

/* The sum of a conj(b). */
static cvec overlap_of(const cvec *a, const cvec *b, int channels) {
  cvec sum = {{0}, {0}};
  for (int m = 0; m < channels; m++) sum = add(sum, multiply_conj(a[m], b[m]));
  return sum;
}

/* Unlike `normalize`, it is exact. Returns the root of the energy that y had. */
static vec scale_to_one(cvec *y, int channels) {
  vec size = square_root(energy_of(y, channels) + 1e-37f);
  for (int m = 0; m < channels; m++) y[m] = scale(y[m], 1 / size);
  return size;
}

/* Takes the first so many shadows out of y. */
static void take_shadows_out(const workspace *w, int number, cvec *y) {
  int channels = w->job->cells.channels;
  for (const cvec *shadow = w->shadows; number--; shadow += channels) {
    cvec inside = overlap_of(y, shadow, channels);
    for (int m = 0; m < channels; m++) y[m] = subtract(y[m], multiply(inside, shadow[m]));
  }
}

/* Gram and Schmidt's method. */
static void load_shadows(const workspace *w, int first) {
  int count = w->job->cells.count, channels = w->job->cells.channels;
  for (int k = 0; k < w->job->shadow_count; k++) {
    cvec *shadow = w->shadows + k * channels;
    load_lanes(w->job->shadows + 2 * (size_t)k * count * channels, first, count, channels, shadow);
    scale_to_one(shadow, channels);
    take_shadows_out(w, k, shadow);
    vec share = energy_of(shadow, channels);
    vec factor = choose(share > LEAST_NEW_SHARE, 1 / square_root(share + 1e-37f), splat(0));
    for (int m = 0; m < channels; m++) shadow[m] = scale(shadow[m], factor);
  }
}

static void find_correction(const workspace *w, target_places places) {
  const cell_correction *c = &w->job->correction;
  int channels = c->tables->channels;
  cvec *factors = w->to_plane_wave, *corrected = w->wave, *flattening = w->visible;
  find_alignment(c->tables, places.doppler, factors);
  for (int m = 0; c->inverse_gains && m < channels; m++)
    factors[m] = multiply(factors[m], splat_pair(c->inverse_gains, m));
  if (!c->antennas) return;
  for (int m = 0; m < channels; m++) corrected[m] = multiply(w->rest[m], factors[m]);
  find_flattening(&w->space, places, corrected, flattening);
  for (int m = 0; m < channels; m++) factors[m] = multiply(factors[m], flattening[m]);
}

/* A step of Gauss and Newton towards the sines of the wave that fits y best. */
static wave refined(const beam_tables *t, const cvec *y, wave found) {
  float mean_x = 0, mean_z = 0, xx = 0, xz = 0, zz = t->rows == 1;
  for (int m = 0; m < t->channels; m++)
    mean_x += t->x[m] / t->channels, mean_z += t->z[m] / t->channels;
  cvec beam = {{0}, {0}}, along_x = beam, along_z = beam;
  for (int m = 0; m < t->channels; m++) {
    float x = t->x[m] - mean_x, z = t->z[m] - mean_z;
    cvec part = multiply_conj(y[m], phasor(found.across * x + found.up * z));
    beam = add(beam, part);
    along_x = add(along_x, scale(part, splat(x)));
    along_z = add(along_z, scale(part, splat(z)));
    xx += x * x, xz += x * z, zz += z * z;
  }
  vec unit = (float)(t->channels / TURN_RADIANS) / (xx * zz - xz * xz) / (power(beam) + 1e-30f);
  vec slope_x = multiply_conj(along_x, beam).im * unit;
  vec slope_z = multiply_conj(along_z, beam).im * unit;
  found.across += zz * slope_x - xz * slope_z;
  found.up += xx * slope_z - xz * slope_x;
  return found;
}

/* Makes w->wave the one that fits w->whole, as it would have been recorded. */
static void fit_wave(const workspace *w) {
  const beam_tables *t = w->space.tables;
  const cvec *factors = w->to_plane_wave;
  for (int m = 0; m < t->channels; m++) w->space.trial[m] = multiply(w->whole[m], factors[m]);
  wave found = strongest_wave(&w->space);
  for (int step = 0; step < REFINING_STEPS; step++) found = refined(t, w->space.trial, found);
  for (int m = 0; m < t->channels; m++) {
    cvec plane = phasor(found.across * t->x[m] + found.up * t->z[m]);
    w->wave[m] = scale(multiply_conj(plane, factors[m]), 1 / power(factors[m]));
  }
  scale_to_one(w->wave, t->channels);
}

static void separate_lanes(const workspace *w, int first) {
  const cell_table *cells = &w->job->cells;
  const shadow_limits *limits = &w->job->limits;
  int channels = cells->channels;
  load_shadows(w, first);
  load_lanes(cells->snapshots, first, cells->count, channels, w->rest);
  take_shadows_out(w, w->job->shadow_count, w->rest);
  vec size = scale_to_one(w->rest, channels), noise, visible_share = {0};
  for (int lane = 0; lane < LANES; lane++)
    noise[lane] = (float)(channels * cells->noise[entry_in(lane, first, cells->count)]);
  noise /= size * size;
  find_correction(w, places_in(cells, first));

  vec unexplained = {0};
  ivec is_unsettled = lane_numbers() >= 0;
  for (int m = 0; m < channels; m++) w->whole[m] = w->rest[m];
  for (int round = 0; round < limits->most_rounds && bits_of(is_unsettled); round++) {
    fit_wave(w);
    for (int m = 0; m < channels; m++) w->visible[m] = w->wave[m];
    take_shadows_out(w, w->job->shadow_count, w->visible);
    vec share = energy_of(w->visible, channels), change = {0}, left = -2 * noise;
    vec visible_energy = maximum(share, splat(limits->least_outside));
    cvec amplitude = scale(overlap_of(w->rest, w->visible, channels), 1 / visible_energy);
    for (int m = 0; m < channels; m++) {
      cvec whole = add(w->rest[m], multiply(amplitude, subtract(w->wave[m], w->visible[m])));
      change += power(subtract(whole, w->whole[m]));
      left += power(subtract(w->rest[m], multiply(amplitude, w->visible[m])));
      w->whole[m] = choose_pair(is_unsettled, whole, w->whole[m]);
    }
    visible_share = choose(is_unsettled, share, visible_share);
    unexplained = choose(is_unsettled, left, unexplained);
    vec settled = limits->settled * limits->settled * energy_of(w->whole, channels) + noise;
    is_unsettled &= change >= settled;
  }

  for (int m = 0; m < channels; m++) w->whole[m] = scale(w->whole[m], size);
  vec most_residual = splat(limits->most_residual);
  for (int lane = 0; w->job->most_residual && lane < LANES; lane++)
    most_residual[lane] = w->job->most_residual[entry_in(lane, first, cells->count)];
  ivec is_wave = (visible_share > limits->least_outside) & (unexplained < most_residual);
  vec extra_noise = maximum(unexplained, splat(0)) * size * size / 2;
  for (int lane = 0; lane < within(cells->count - first, LANES); lane++) {
    w->job->is_wave[first + lane] = is_wave[lane] != 0;
    if (!is_wave[lane]) continue;
    write_lane(w->whole, lane, channels, snapshot_of(cells, first + lane));
    cells->extra_noise[first + lane] += extra_noise[lane];
  }
}

int separate_cells(const separate_job *job) {
  const cell_correction *c = &job->correction;
  size_t channels = job->cells.channels, length = (ARRAYS + job->shadow_count) * channels;
  size_t vectors = 2 * length + wavefront_size(c->tables, c->antennas);
  char *memory = malloc(vectors * sizeof(vec) + WAVES_ALIGNMENT);
  if (!memory) return -1;
  cvec *arrays = (cvec *)aligned(memory);
  workspace w = {
      .job = job,
      .space = wavefront_in(c->tables, c->antennas, (vec *)(arrays + length)),
      .rest = arrays + channels,
      .to_plane_wave = arrays + 2 * channels,
      .whole = arrays + 3 * channels,
      .wave = arrays + 4 * channels,
      .visible = arrays,
      .shadows = arrays + ARRAYS * channels,
  };
  for (int first = 0; first < job->cells.count; first += LANES) separate_lanes(&w, first);
  free(memory);
  return 0;
}

/* The velocities that explain the speeds of many waves, as those of one rigid body.
 *
 * Against a body, a radar of velocity v sees the speed -v . d in the direction d. So two waves give
 * a level velocity for each choice of their folds. The one that most other waves agree with is
 * refined by least squares. The waves that are left are then searched for a second body.
 */

#include <math.h>
#include <stdint.h>

#include "portable/vector.inc"
#include "waves.h"

#define PAIRS 24          /* if 40% of the waves are the body's, 99% of searches draw two */
#define PARTNERS 3        /* drawn for each pair; the most different direction is taken */
#define LEAST_SINE 0.05f  /* of the angle between a pair's directions */
#define LEAST_AHEAD 0.25f /* as in ../still_world.py */
#define ROUNDS 6          /* of least squares. The first allow for more error than the last. */
#define FIT_DEVIATIONS 3
#define HEIGHT_ERROR 0.5f /* of the spread upwards: the part that differs from wave to wave */
#define CLIMB_SHARE 0.3f  /* of the speed: the spread of the velocity's part upwards, beforehand */

typedef struct {
  float x, y, z;
} velocity;

/* Arrays of waves, padded with unused ones. */
typedef struct {
  int count;
  vec x[MOST_WAVES / LANES], y[MOST_WAVES / LANES], z[MOST_WAVES / LANES];
  vec speed[MOST_WAVES / LANES], is_used[MOST_WAVES / LANES];
  vec x_slant[MOST_WAVES / LANES], z_slant[MOST_WAVES / LANES]; /* x and z over y */
} waves;

typedef struct {
  vec miss, variance;
} agreement;

#define OF(array, i) (((float *)(array))[i])

/* The waves of the job, without those that are `taken`, which may be NULL. */
static void load_waves(const bodies_job *job, const uint8_t *taken, waves *w) {
  int count = 0;
  for (int i = 0; i < job->count; i++) {
    if (taken && taken[i]) continue;
    const float *wave = job->waves + i;
    OF(w->x, count) = wave[0], OF(w->y, count) = wave[job->count];
    OF(w->z, count) = wave[2 * job->count], OF(w->speed, count) = wave[3 * job->count];
    OF(w->is_used, count++) = 1;
  }
  w->count = count;
  for (int i = count; i % LANES; i++)
    OF(w->x, i) = OF(w->y, i) = OF(w->z, i) = OF(w->speed, i) = OF(w->is_used, i) = 0;
  for (int k = 0; k < vectors_for(count); k++) {
    vec ahead = maximum(w->y[k], splat(LEAST_AHEAD));
    w->x_slant[k] = w->x[k] / ahead, w->z_slant[k] = w->z[k] / ahead;
  }
}

INLINE float squared_speed(velocity v) { return v.x * v.x + v.y * v.y + v.z * v.z; }

/* By how much the k-th vector of waves is faster than the body, at the nearest of their folds. */
INLINE agreement agreement_of(const bodies_job *job, const waves *w, int k, velocity v) {
  const speed_spread *s = &job->spread;
  vec miss = w->speed[k] + v.x * w->x[k] + v.y * w->y[k] + v.z * w->z[k];
  vec across = s->across * (v.x - v.y * w->x_slant[k]), up = s->up * (v.z - v.y * w->z_slant[k]);
  float least = s->doppler * s->doppler + s->relative * s->relative * squared_speed(v);
  miss -= job->period * nearest_integer(miss * (1 / job->period));
  return (agreement){miss, least + across * across + up * up};
}

/* Within 0.06, from the bits of the float. */
INLINE vec rough_log(vec x) {
  return __builtin_convertvector((ivec)x - 0x3f800000, vec) * (0.6931472f / (1 << 23));
}

/* How much likelier the waves are as the body's than by chance. A fast body has wide spreads, and
 * so gains less from each. */
INLINE vec nats_of(const bodies_job *job, agreement a) {
  vec width = a.variance * (2 * (float)PI / (job->period * job->period));
  return -0.5f * (rough_log(width) + a.miss * a.miss / a.variance);
}

/* The nats of the waves that agree. */
INLINE float evidence_for(const bodies_job *job, const waves *w, velocity v) {
  vec sum = {0};
  for (int k = 0; k < vectors_for(w->count); k++)
    sum += w->is_used[k] * maximum(nats_of(job, agreement_of(job, w, k, v)), splat(0));
  return sum_lanes(sum);
}

static int drawn(uint32_t *state, int count) {
  *state = *state * 1664525u + 1013904223u;
  return (int)((*state >> 16) * count >> 16);
}

INLINE float sine_between(const waves *w, int i, int j) {
  return OF(w->x, i) * OF(w->y, j) - OF(w->x, j) * OF(w->y, i);
}

/* Of rest, and of the velocities that some pairs of waves give, the one with the most evidence. */
static velocity best_guess(const bodies_job *job, const waves *w) {
  velocity best = {0, 0, 0};
  float most = evidence_for(job, w, best), period = job->period, fastest = job->fastest;
  uint32_t state = 1;
  for (int pair = 0; pair < PAIRS && pair < w->count; pair++) {
    int i = w->count > PAIRS ? drawn(&state, w->count) : pair, j = i;
    for (int partner = 0; partner < PARTNERS; partner++) {
      int other = drawn(&state, w->count);
      if (fabsf(sine_between(w, i, other)) > fabsf(sine_between(w, i, j))) j = other;
    }
    float sine = sine_between(w, i, j);
    if (fabsf(sine) < LEAST_SINE) continue;
    float lowest_i = OF(w->speed, i) - period * floorf((OF(w->speed, i) + fastest) / period);
    float lowest_j = OF(w->speed, j) - period * floorf((OF(w->speed, j) + fastest) / period);
    for (float a = lowest_i; a <= fastest; a += period)
      for (float b = lowest_j; b <= fastest; b += period) {
        velocity v = {(b * OF(w->y, i) - a * OF(w->y, j)) / sine,
                      (a * OF(w->x, j) - b * OF(w->x, i)) / sine, 0};
        float evidence = squared_speed(v) <= fastest * fastest ? evidence_for(job, w, v) : 0;
        if (evidence > most) best = v, most = evidence;
      }
  }
  return best;
}

/* Gauss's elimination, on a positive definite system with its right side as the last column. */
static void solve(double system[3][4]) {
  for (int pivot = 0; pivot < 3; pivot++)
    for (int row = 0; row < 3; row++) {
      double factor = row == pivot ? 0 : system[row][pivot] / system[pivot][pivot];
      for (int column = 0; column < 4; column++)
        system[row][column] -= factor * system[pivot][column];
    }
  for (int row = 0; row < 3; row++) system[row][3] /= system[row][row];
}

/* One round of least squares with Tukey's weights, which fall to 0 at so many deviations. */
static velocity refined(const bodies_job *job, const waves *w, velocity v, float deviations) {
  vec sums[3][4] = {{{0}}}, weights = {0};
  for (int k = 0; k < vectors_for(w->count); k++) {
    agreement a = agreement_of(job, w, k, v);
    vec inside = maximum(1 - a.miss * a.miss / (deviations * deviations * a.variance), splat(0));
    vec weight = w->is_used[k] * inside * inside / a.variance;
    weights += weight;
    vec parts[4] = {w->x[k], w->y[k], w->z[k], -a.miss};
    for (int row = 0; row < 3; row++)
      for (int column = 0; column < 4; column++)
        sums[row][column] += weight * parts[row] * parts[column];
  }
  double system[3][4];
  for (int row = 0; row < 3; row++)
    for (int column = 0; column < 4; column++) system[row][column] = sum_lanes(sums[row][column]);
  /* A part that the waves do not show stays as it is, and the part upwards goes to 0. */
  double spread = job->spread.doppler;
  double stiffness = 1 / (CLIMB_SHARE * CLIMB_SHARE * squared_speed(v) + spread * spread);
  for (int row = 0; row < 3; row++) system[row][row] += stiffness;
  /* Heights that differ by no more than their errors show no climb. */
  double error = HEIGHT_ERROR * job->spread.up, by_errors = error * error * sum_lanes(weights);
  system[2][2] += by_errors;
  system[2][3] -= (stiffness + by_errors) * v.z;
  solve(system);
  return (velocity){v.x + system[0][3], v.y + system[1][3], v.z + system[2][3]};
}

static velocity body_of(const bodies_job *job, const waves *w) {
  velocity v = best_guess(job, w);
  for (int round = 0; round < ROUNDS; round++)
    v = refined(job, w, v, FIT_DEVIATIONS * (round < ROUNDS / 2 ? 2 : 1));
  return v;
}

int rigid_bodies(const bodies_job *job) {
  waves all, rest;
  load_waves(job, NULL, &all);
  for (int body = 0; body < 2; body++) {
    if (body) load_waves(job, job->fits, &rest);
    velocity v = body_of(job, body ? &rest : &all);
    float *out = job->velocities + 3 * body;
    out[0] = v.x, out[1] = v.y, out[2] = v.z;
    for (int k = 0; k < vectors_for(all.count); k++) {
      agreement a = agreement_of(job, &all, k, v);
      ivec fits = a.miss * a.miss < FIT_DEVIATIONS * FIT_DEVIATIONS * a.variance;
      vec nats = nats_of(job, a);
      for (int lane = 0, i = k * LANES; lane < LANES && i < all.count; lane++, i++) {
        job->fits[body * all.count + i] = fits[lane] != 0;
        job->nats[body * all.count + i] = nats[lane];
      }
    }
  }
  return 0;
}

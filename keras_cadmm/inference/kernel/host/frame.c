/* One channel at a time, which fits the second-level cache. Each lane of a vector belongs to
 * another transform, so the butterflies need no shuffles, and serve any length. */

#include "frame.h"

#include <stdlib.h>
#include <string.h>

#include "../portable/vector.inc"

#include "../portable/butterfly.inc"

INLINE void even_pass(const frame_axis *axis, cvec *data, int run, int radix, int is_last) {
  int part = run / radix, length = axis->length, stride = length / run;
  for (int i = 0; i < part; i++) {
    cvec x[4], w[3];
    UNROLL for (int k = 1; k < radix; k++) w[k - 1] = splat_pair(axis->roots, i * k * stride);
    for (cvec *at = data + i; at < data + length; at += run) {
      UNROLL for (int k = 0; k < radix; k++) x[k] = at[k * part];
      butterfly(x, radix, is_last ? NULL : w, FORWARD);
      UNROLL for (int k = 0; k < radix; k++) at[k * part] = x[k];
    }
  }
}

/* Outputs k and radix - k share their products. */
static void odd_pass(const frame_axis *axis, cvec *data, int run, int radix) {
  int part = run / radix, stride = axis->length / run, step = axis->length / radix;
  for (int i = 0; i < part; i++)
    for (cvec *at = data + i; at < data + axis->length; at += run) {
      cvec first = at[0], sum[FRAME_MOST_RADIX / 2 + 1], difference[FRAME_MOST_RADIX / 2 + 1];
      for (int n = 1; 2 * n < radix; n++) {
        sum[n] = add(at[n * part], at[(radix - n) * part]);
        difference[n] = subtract(at[n * part], at[(radix - n) * part]);
        at[0] = add(at[0], sum[n]);
      }
      for (int k = 1; 2 * k < radix; k++) {
        cvec a = first, b = {{0}, {0}};
        for (int n = 1, turn = k; 2 * n < radix; n++, turn += turn + k < radix ? k : k - radix) {
          cvec root = splat_pair(axis->roots, turn * step);
          a = add(a, scale(sum[n], root.re));
          b = add(b, scale(difference[n], root.im));
        }
        cvec low = {a.re - b.im, a.im + b.re}, high = {a.re + b.im, a.im - b.re};
        at[k * part] = multiply(low, splat_pair(axis->roots, i * k * stride));
        at[(radix - k) * part] = multiply(high, splat_pair(axis->roots, i * (radix - k) * stride));
      }
    }
}

/* All passes, or with `but_last` all before a last one of radix 4. Returns whether that is left. */
static int transform(const frame_axis *axis, cvec *data, int but_last) {
  const int32_t *radix = axis->radices;
  for (int run = axis->length; run > 1; run /= *radix++) {
    if (run == 4 && *radix == 4 && but_last) return 1;
    if (run == 4 && *radix == 4) even_pass(axis, data, 4, 4, 1);
    else if (*radix == 4) even_pass(axis, data, run, 4, 0);
    else if (*radix == 2) even_pass(axis, data, run, 2, 0);
    else odd_pass(axis, data, run, *radix);
  }
  return 0;
}

/* Ends a line's transform with a pass of `radix`, writes it as pairs, and adds its power to `sum`.
 */
INLINE void write_line(const cvec *line, int length, int radix, vec *restrict out,
                       vec *restrict sum) {
  for (int at = 0; at < length; at += radix) {
    cvec x[4];
    UNROLL for (int k = 0; k < radix; k++) x[k] = line[at + k];
    butterfly(x, radix, NULL, FORWARD);
    UNROLL for (int k = 0; k < radix; k++) {
      if (sum) sum[at + k] = sum[at + k] + x[k].re * x[k].re + x[k].im * x[k].im;
      *out++ = SHUFFLE(x[k].re, x[k].im, ZIP_LOW);
      *out++ = SHUFFLE(x[k].re, x[k].im, ZIP_HIGH);
    }
  }
}

/* Which of LANES samples is in a lane, once their parts are unzipped. */
INLINE int sample_in(int lane) { return lane % 4 / 2 * (LANES / 2) + lane / 4 * 2 + lane % 2; }

INLINE cvec unzipped(const float *pairs) {
  vec a = *(const unaligned_vec *)pairs, b = *(const unaligned_vec *)(pairs + LANES);
  return (cvec){SHUFFLE(a, b, EVEN_FLOATS), SHUFFLE(a, b, ODD_FLOATS)};
}

/* Strip s holds LANES samples of every chirp, from strips + s * pitch on. */
static void load_strips(const frame_job *job, int channel, cvec *strips, size_t pitch) {
  size_t samples = job->samples.length, whole = samples / LANES;
  for (size_t chirp = 0; chirp < (size_t)job->chirps.length; chirp++) {
    const float *row = job->frame + 2 * (chirp * job->width + channel) * samples;
    const float *next = row + (chirp + 1 < (size_t)job->chirps.length) * 2 * job->width * samples;
    vec weight = splat(job->chirp_window[chirp]);
    for (size_t s = 0; s < whole; s++) {
      __builtin_prefetch(next + 2 * LANES * s);
      strips[s * pitch + chirp] = scale(unzipped(row + 2 * LANES * s), weight);
    }
    if (samples % LANES) {
      float rest[2 * LANES] = {0};
      memcpy(rest, row + 2 * LANES * whole, 2 * (samples % LANES) * sizeof(float));
      strips[whole * pitch + chirp] = scale(unzipped(rest), weight);
    }
  }
}

/* From LANES Doppler outputs of each strip to a vector a sample, with its window. */
static void turn(const cvec *strips, size_t pitch, const float *window, int samples, cvec *line) {
  for (int first = 0; first < samples; first += LANES, strips += pitch) {
    cvec x[LANES];
    UNROLL for (int k = 0; k < LANES; k++) x[k] = strips[k];
    transpose(x);
    int is_whole = first + LANES <= samples;
    UNROLL for (int k = 0; k < LANES; k++) {
      int sample = first + sample_in(k);
      if (is_whole || sample < samples) line[sample] = multiply(x[k], splat_pair(window, sample));
    }
  }
}

int frame_part(const frame_job *job, int part) {
  int samples = job->samples.length, groups = vectors_for(job->chirps.length);
  /* The odd pitch keeps the strips out of each other's cache sets. */
  size_t pitch = groups * LANES + 1, count = vectors_for(samples), plane = (size_t)groups * samples;
  char *memory = malloc((count * pitch + samples) * sizeof(cvec) + FRAME_ALIGNMENT);
  if (!memory) return 0;
  cvec *line = (cvec *)(memory + -(uintptr_t)memory % FRAME_ALIGNMENT), *strips = line + samples;
  for (size_t s = 0; s < count; s++)
    for (size_t i = job->chirps.length; i < pitch; i++) strips[s * pitch + i] = (cvec){{0}, {0}};
  memset((vec *)job->power + part * plane, 0, plane * sizeof(vec));

  for (int index = part; index < job->taken; index += job->parts) {
    load_strips(job, job->channels[index], strips, pitch);
    for (size_t s = 0; s < count; s++) transform(&job->chirps, strips + s * pitch, 0);
    vec *out = (vec *)job->cube + 2 * index * plane, *sum = (vec *)job->power + part * plane;
    for (int group = 0; group < groups; group++) {
      turn(strips + group * LANES, pitch, job->sample_window + 2 * (size_t)index * samples, samples,
           line);
      vec *counted = index < job->counted ? sum : NULL;
      if (transform(&job->samples, line, 1)) write_line(line, samples, 4, out, counted);
      else write_line(line, samples, 1, out, counted);
      out += 2 * samples, sum += samples;
    }
  }
  free(memory);
  return 1;
}

int frame_probe(const probe_job *job) {
  int chirps = job->chirps.length, centre = chirps / 2, used = job->segments * job->length;
  size_t floats = used + 2 * job->segments;
  char *memory = calloc(chirps * sizeof(cvec) + floats * sizeof(float) + FRAME_ALIGNMENT, 1);
  if (!memory) return 0;
  cvec *line = (cvec *)(memory + -(uintptr_t)memory % FRAME_ALIGNMENT);
  float *load = (float *)(line + chirps), *weights = load + used;
  int32_t *bins = (int32_t *)(weights + job->segments);
  for (int row = 0, k; row < chirps; row++) {
    if (job->removes_still && abs(row - centre) <= 1) continue;
    const float *cells = job->power + (size_t)row * job->samples;
    for (k = 0; k + LANES <= used; k += LANES)
      *(unaligned_vec *)(load + k) += *(const unaligned_vec *)(cells + k);
    for (; k < used; k++) load[k] += cells[k];
  }
  for (int s = 0; s < job->segments; s++) {
    int best = s * job->length;
    for (int k = best + 1; k < (s + 1) * job->length; k++) best = load[k] < load[best] ? k : best;
    bins[s] = job->bins[best], weights[s] = 1 / (load[best] + 1e-30f);
  }
  /* A lane is one bin of one channel. */
  for (int first = 0, all = job->channels * job->segments; first < all; first += LANES) {
    int lanes = all - first < LANES ? all - first : LANES;
    if (lanes < LANES) memset(line, 0, chirps * sizeof(cvec));
    for (int lane = 0; lane < lanes; lane++) {
      size_t channel = (first + lane) / job->segments;
      const float *column =
          job->cube + 2 * (channel * job->plane + bins[(first + lane) % job->segments]);
      for (int row = 0; row < chirps; row++) {
        line[row].re[lane] = column[2 * job->rows[row]];
        line[row].im[lane] = column[2 * job->rows[row] + 1];
      }
    }
    if (job->removes_still) {
      cvec half = scale(line[centre], splat(0.5f));
      line[centre - 1] = add(line[centre - 1], half);
      line[centre + 1] = add(line[centre + 1], half);
      line[centre] = (cvec){{0}, {0}};
    }
    transform(&job->chirps, line, 0);
    for (int i = 0; i < chirps; i++) line[i].re = power(line[i]);
    for (int lane = 0; lane < lanes; lane++) {
      float *energy = job->energy + (size_t)(first + lane) / job->segments * chirps;
      float weight = weights[(first + lane) % job->segments];
      for (int i = 0; i < chirps; i++) energy[i] += weight * line[i].re[lane];
    }
  }
  free(memory);
  return 1;
}

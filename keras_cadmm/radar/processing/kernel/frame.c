/* Each channel is transformed in its own plane of the cube: first along the chirps, depth first, so
 * that ever fewer rows are worked on, and each group of LANES finished rows along the samples while
 * it is still in the cache. Each lane of a vector belongs to another transform, so the butterflies
 * need no shuffles, and serve any length. */

#include "frame.h"

#include <stdlib.h>
#include <string.h>

#include "portable/vector.inc"

#include "portable/butterfly.inc"

/* Where the transforms of one pass lie: `count` of them, `apart` vectors from each other, each with
 * `run` numbers that are `pitch` vectors from each other. */
typedef struct {
  cvec *data;
  int run;
  size_t pitch, count, apart;
} runs;

INLINE void twiddles_of(const frame_axis *axis, int run, int radix, int i, cvec *w) {
  int turn = i * (axis->length / run);
  UNROLL for (int k = 1; k < radix; k++) w[k - 1] = splat_pair(axis->roots, k * turn);
}

INLINE void even_pass(const frame_axis *axis, runs r, int radix) {
  size_t step = r.run / radix * r.pitch;
  cvec x[4], w[3], *end = r.data + r.count * r.apart;
  for (cvec *at = r.data; at < end; at += r.apart) { /* the first twiddles are 1 */
    UNROLL for (int k = 0; k < radix; k++) x[k] = at[k * step];
    plain_butterfly(x, radix, FORWARD, 0);
    UNROLL for (int k = 0; k < radix; k++) at[k * step] = x[k];
  }
  for (int i = 1; i < r.run / radix; i++) {
    twiddles_of(axis, r.run, radix, i, w);
    for (cvec *at = r.data + i * r.pitch; at < end + i * r.pitch; at += r.apart) {
      UNROLL for (int k = 0; k < radix; k++) x[k] = at[k * step];
      butterfly(x, radix, w, FORWARD);
      UNROLL for (int k = 0; k < radix; k++) at[k * step] = x[k];
    }
  }
}

/* Outputs k and radix - k share their products. */
static void odd_pass(const frame_axis *axis, runs r, int radix) {
  int stride = axis->length / r.run, root_step = axis->length / radix;
  size_t step = r.run / radix * r.pitch;
  for (int i = 0; i < r.run / radix; i++)
    for (size_t t = 0; t < r.count; t++) {
      cvec *at = r.data + i * r.pitch + t * r.apart;
      cvec first = at[0], sum[FRAME_MOST_RADIX / 2 + 1], difference[FRAME_MOST_RADIX / 2 + 1];
      for (int n = 1; 2 * n < radix; n++) {
        sum[n] = add(at[n * step], at[(radix - n) * step]);
        difference[n] = subtract(at[n * step], at[(radix - n) * step]);
        at[0] = add(at[0], sum[n]);
      }
      for (int k = 1; 2 * k < radix; k++) {
        cvec a = first, b = {{0}, {0}};
        for (int n = 1, turn = k; 2 * n < radix; n++, turn += turn + k < radix ? k : k - radix) {
          cvec root = splat_pair(axis->roots, turn * root_step);
          a = add(a, scale(sum[n], root.re));
          b = add(b, scale(difference[n], root.im));
        }
        cvec low = {a.re - b.im, a.im + b.re}, high = {a.re + b.im, a.im - b.re};
        at[k * step] = multiply(low, splat_pair(axis->roots, i * k * stride));
        at[(radix - k) * step] = multiply(high, splat_pair(axis->roots, i * (radix - k) * stride));
      }
    }
}

INLINE void pass(const frame_axis *axis, runs r, int radix) {
  if (radix == 4) even_pass(axis, r, 4);
  else if (radix == 2) even_pass(axis, r, 2);
  else odd_pass(axis, r, radix);
}

/* All passes, or with `but_last` all before a last one of radix 4. Returns whether that is left. */
static int transform(const frame_axis *axis, cvec *data, int but_last) {
  const int32_t *radix = axis->radices;
  for (int run = axis->length; run > 1; run /= *radix++) {
    if (run == 4 && *radix == 4 && but_last) return 1;
    pass(axis, (runs){data, run, 1, axis->length / run, run}, *radix);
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
    plain_butterfly(x, radix, FORWARD, 0);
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

static cvec last_unzipped(const float *pairs, size_t count) {
  float padded[2 * LANES] = {0};
  return unzipped(memcpy(padded, pairs, 2 * count * sizeof(float)));
}

/* Copies a channel's windowed chirps to the rows of its plane, through a first pass of `radix`. */
INLINE void load_rows(const frame_job *job, int channel, cvec *plane, int radix) {
  size_t samples = job->samples.length, pitch = vectors_for(samples), whole = samples / LANES;
  size_t part = job->chirps.length / radix, chirp = 2 * job->width * samples;
  for (size_t i = 0; i < part; i++) {
    const float *row = job->frame + i * chirp + 2 * channel * samples;
    cvec x[4], w[3];
    vec weights[4];
    twiddles_of(&job->chirps, job->chirps.length, radix, i, w);
    UNROLL for (int k = 0; k < radix; k++) weights[k] = splat(job->chirp_window[i + k * part]);
    for (size_t s = 0; s < pitch; s++, row += 2 * LANES) {
      UNROLL for (int k = 0; k < radix; k++) {
        const float *pairs = row + k * part * chirp;
        x[k] = s < whole ? unzipped(pairs) : last_unzipped(pairs, samples % LANES);
        x[k] = scale(x[k], weights[k]);
      }
      butterfly(x, radix, w, FORWARD);
      UNROLL for (int k = 0; k < radix; k++) plane[(i + k * part) * pitch + s] = x[k];
    }
  }
}

/* From LANES rows to a vector a sample, with its window. */
static void turn(const cvec *rows, const float *window, int samples, cvec *line) {
  size_t pitch = vectors_for(samples);
  for (int first = 0; first < samples; first += LANES, rows++) {
    cvec x[LANES];
    UNROLL for (int k = 0; k < LANES; k++) x[k] = rows[k * pitch];
    transpose(x);
    int is_whole = first + LANES <= samples;
    UNROLL for (int k = 0; k < LANES; k++) {
      int sample = first + sample_in(k);
      if (is_whole || sample < samples) line[sample] = multiply(x[k], splat_pair(window, sample));
    }
  }
}

/* Does the passes along the chirps, from `level` on, of the runs that begin at this row. */
static void begin_runs(const frame_axis *axis, cvec *plane, size_t pitch, int row, int level) {
  for (int at = 0, run = axis->length; run > 1; run /= axis->radices[at++])
    if (at >= level && row % run == 0)
      pass(axis, (runs){plane + row * pitch, run, pitch, pitch, 1}, axis->radices[at]);
}

static void transform_channel(const frame_job *job, int index, cvec *line, vec *power) {
  int chirps = job->chirps.length, samples = job->samples.length, radix = job->chirps.radices[0];
  size_t pitch = vectors_for(samples), rows = vectors_for(chirps) * LANES;
  cvec *plane = (cvec *)job->cube + index * rows * pitch;
  if (radix == 4) load_rows(job, job->channels[index], plane, 4);
  else if (radix == 2) load_rows(job, job->channels[index], plane, 2);
  else load_rows(job, job->channels[index], plane, 1);
  memset(plane + chirps * pitch, 0, (rows - chirps) * pitch * sizeof(cvec));
  for (int first = 0; first < chirps; first += LANES) {
    for (int row = first; row < first + LANES && row < chirps; row++)
      begin_runs(&job->chirps, plane, pitch, row, radix % 2 == 0);
    cvec *group = plane + first * pitch;
    vec *sum = index < job->counted ? power + first * pitch : NULL;
    turn(group, job->sample_window + 2 * (size_t)index * samples, samples, line);
    if (transform(&job->samples, line, 1)) write_line(line, samples, 4, (vec *)group, sum);
    else write_line(line, samples, 1, (vec *)group, sum);
  }
}

int frame_part(const frame_job *job, int part) {
  size_t plane = (size_t)vectors_for(job->chirps.length) * LANES * vectors_for(job->samples.length);
  char *memory = malloc(job->samples.length * sizeof(cvec) + FRAME_ALIGNMENT);
  if (!memory) return 0;
  cvec *line = (cvec *)(memory + -(uintptr_t)memory % FRAME_ALIGNMENT);
  vec *power = memset((vec *)job->power + part * plane, 0, plane * sizeof(vec));
  for (int index = part; index < job->taken; index += job->parts)
    transform_channel(job, index, line, power);
  free(memory);
  return 1;
}

/* Powers compare as their bits do, by which a NaN is above all. */
INLINE vec higher(vec a, vec b) {
  ivec size = (ivec)b & INT32_MAX;
  return choose((ivec)a > size, a, (vec)size);
}

/* From a group of a plane to LANES rows of the map, in the order of the bins. */
static void write_rows(const frame_job *job, const float *group, float *const *rows) {
  int samples = job->samples.length, k = 0;
  for (; k + 2 * LANES <= samples; k += 2 * LANES) {
    cvec x[LANES];
    UNROLL for (int i = 0; i < LANES; i++)
      x[i] = (cvec){*(const vec *)(group + job->bins[k + i]),
                    *(const vec *)(group + job->bins[k + LANES + i])};
    transpose(x);
    UNROLL for (int i = 0; i < LANES; i++) {
      if (!rows[i]) break;
      *(unaligned_vec *)(rows[i] + k) = x[i].re;
      *(unaligned_vec *)(rows[i] + k + LANES) = x[i].im;
    }
  }
  for (; k < samples; k++)
    for (int i = 0; i < LANES && rows[i]; i++) rows[i][k] = group[job->bins[k] + i];
}

int frame_map(const frame_job *job) {
  size_t chirps = job->chirps.length, samples = job->samples.length;
  size_t groups = vectors_for(chirps), pitch = vectors_for(samples) * LANES;
  float **rows = calloc(groups * LANES, sizeof *rows); /* the map's, in the order of a plane */
  if (!rows) return 0;
  for (size_t row = 0; row < chirps; row++) {
    size_t place = job->rows[row];
    rows[place / (pitch * LANES) * LANES + place % LANES] = job->map + row * samples;
  }
  vec *first = (vec *)job->power;
  for (size_t g = 0; g < groups; g++) {
    vec *group = first + g * pitch;
    for (int part = 1; part < job->parts; part++)
      for (size_t k = 0; k < samples; k++) group[k] += group[part * groups * pitch + k];
    write_rows(job, (float *)group, rows + g * LANES);
    /* The first group has been written, and now gathers the highest powers. */
    for (size_t k = 0; k < samples; k++) first[k] = higher(g ? first[k] : splat(0), group[k]);
  }
  for (size_t k = 0; k < samples; k++) {
    ivec lanes = *(ivec *)(job->power + job->bins[k]);
    int32_t most = 0;
    for (int i = 0; i < LANES; i++) most = lanes[i] > most ? lanes[i] : most;
    memcpy(job->highest + k, &most, sizeof most);
  }
  free(rows);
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

/* Which of a frame's waves are only what the windows spread of a stronger one.
 *
 * A wave is what one cell holds from one direction. Along Doppler, each goes to the wave whose
 * skirt it may be. Along the range that would thin out a wall, so there the two bins beside a peak
 * go to it only if it has the shape of a point. A fast target's peak is stretched along both axes,
 * and so are all the distances here.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "host/host.h"

#define MAIN_LOBE 2        /* bins to either side */
#define SAME_DIRECTION 1.f /* the squared distance, after `scale` and over the radii */
#define PULL 0.3f /* of a point's offset, for a part of a wall; with all of it the parts would clump */
#define IN_BIN 0.499f

typedef struct {
  int32_t count, chirps, samples;
  int32_t reach;              /* the length of `skirt`, at most half the range bins */
  const float *skirt;         /* the most power so many bins from a peak, over the peak's */
  const float *scale;         /* [2][2], from the right, to the plane of the directions */
  const int64_t *rows, *bins; /* of the cells, which come by range */
  const float *weights;       /* of the cells, which multiply their waves' powers */
  const float *stretches;     /* of the cells' peaks, from 1 */
  const float *radii;         /* of the cells, from 1: how far their directions may turn */
  const int32_t *cell;        /* [count], rising */
  float *waves;               /* [count][3]: two frequencies, and the power; a skirt's becomes 0 */
  float *ranges;              /* [count], in bins */
} skirts_job;

typedef struct {
  float x, z, power, stretch, nearness; /* the last is one over the radius */
  int32_t row, bin;
  int32_t index;  /* among the job's */
  int32_t source; /* itself, or a stronger wave */
  float distance; /* to that source's direction */
} wave;

typedef struct {
  const skirts_job *job;
  wave *waves;    /* those that are left */
  int32_t *first; /* [samples + 1], the first wave of each range bin */
} frame;

static float distance_of(const wave *a, const wave *b) {
  float squared = (a->x - b->x) * (a->x - b->x) + (a->z - b->z) * (a->z - b->z);
  return squared * a->nearness * b->nearness;
}

static int rows_apart(const frame *f, const wave *a, const wave *b) {
  int apart = abs(a->row - b->row);
  return 2 * apart > f->job->chirps ? f->job->chirps - apart : apart;
}

/* The bins from a wave's peak that hold what so many would without its stretch, and the reverse. */
static int stretched(const wave *a, int bins) { return (int)(bins * a->stretch + 0.5f); }
static int unstretched(const wave *a, int bins) { return (int)(bins / a->stretch + 0.5f); }

static const int32_t *bin_beside(const frame *f, const wave *a, int step) {
  return f->first + wrapped(a->bin + step, f->job->samples);
}

/* Of the sources that could explain a wave, the nearest in direction gets it. */
static void offer(const frame *f, const wave *source, wave *b, float most) {
  float distance = distance_of(source, b);
  int is_weaker = b->power < source->power || (b->power == source->power && b > source);
  if (is_weaker && b->power <= most && distance < b->distance)
    b->source = (int32_t)(source - f->waves), b->distance = distance;
}

/* Moves the claimed waves' powers to their sources, and indexes the others. Returns their number. */
static int settle(const frame *f, int count) {
  for (int j = 0; j < count; j++) {
    int source = j;
    while (f->waves[source].source != source) source = f->waves[source].source;
    if (source != j) f->waves[source].power += f->waves[j].power;
  }
  int kept = 0, bin = 0;
  for (int j = 0; j < count; j++) {
    if (f->waves[j].source != j) continue;
    while (bin <= f->waves[j].bin) f->first[bin++] = kept;
    f->waves[kept] = f->waves[j];
    f->waves[kept].source = kept;
    kept++;
  }
  while (bin <= f->job->samples) f->first[bin++] = kept;
  return kept;
}

static void claim_along_doppler(const frame *f, wave *a) {
  for (wave *b = a + 1; b < f->waves + f->first[a->bin + 1]; b++) {
    int apart = rows_apart(f, a, b);
    if ((distance_of(a, b) >= SAME_DIRECTION) | !apart | (apart >= f->job->reach)) continue;
    wave *strong = a->power >= b->power ? a : b, *weak = strong == a ? b : a;
    offer(f, strong, weak, f->job->skirt[unstretched(strong, apart)] * strong->power);
  }
}

/* The power from a wave's direction and speed, so many range bins from it. */
static float power_beside(const frame *f, const wave *a, int step) {
  const int32_t *first = bin_beside(f, a, step);
  int lobe = stretched(a, MAIN_LOBE);
  float sum = 0;
  for (const wave *b = f->waves + first[0]; b < f->waves + first[1]; b++) {
    int is_same = distance_of(a, b) < SAME_DIRECTION, is_near = rows_apart(f, a, b) <= lobe;
    sum += b->power * (is_same & is_near);
  }
  return sum;
}

static void claim_along_range(const frame *f, const wave *a, float faintest) {
  const skirts_job *job = f->job;
  float own = power_beside(f, a, 0), nearer = power_beside(f, a, -1), farther = power_beside(f, a, 1);
  int is_peak = own >= nearer && own >= farther, is_point = is_peak;
  for (int k = MAIN_LOBE; k <= MAIN_LOBE + 1 && stretched(a, k) < job->reach; k++)
    for (int side = -1; side <= 1 && is_point; side += 2)
      is_point = power_beside(f, a, side * stretched(a, k)) <= job->skirt[k] * own;
  float left = sqrtf(nearer), right = sqrtf(farther);
  float offset = 2 * (right - left) / (left + 2 * sqrtf(own) + right) * (is_point ? 1 : PULL);
  job->ranges[a->index] += offset < -IN_BIN ? -IN_BIN : offset > IN_BIN ? IN_BIN : offset;
  if (!is_peak) return;
  int lobe = stretched(a, MAIN_LOBE);
  for (int k = is_point ? 1 : stretched(a, MAIN_LOBE + 1); k < job->reach; k++) {
    float most = job->skirt[unstretched(a, k)] * own;
    if (most < faintest) break;
    for (int step = -k; step <= k; step += 2 * k) {
      const int32_t *first = bin_beside(f, a, step);
      for (wave *b = f->waves + first[0]; b < f->waves + first[1]; b++)
        if ((b->power <= most) & (distance_of(a, b) < SAME_DIRECTION) && rows_apart(f, a, b) <= lobe)
          offer(f, a, b, most);
    }
  }
}

/* Returns -1 if memory ran out. */
EXPORT int cadmm_gather_skirts(const skirts_job *job) {
  frame f = {job, malloc(job->count * sizeof(wave) + (job->samples + 1) * sizeof(int32_t)), NULL};
  if (!f.waves) return -1;
  f.first = (int32_t *)(f.waves + job->count);
  const float *s = job->scale;
  float faintest = INFINITY;
  int count = 0;
  for (int i = 0; i < job->count; i++) {
    int cell = job->cell[i], row = (int)job->rows[cell] % job->chirps;
    float *given = job->waves + 3 * i, power = given[2] * job->weights[cell];
    job->ranges[i] = (float)job->bins[cell], given[2] = 0;
    if (!(power > 0)) continue;
    f.waves[count] = (wave){given[0] * s[0] + given[1] * s[2], given[0] * s[1] + given[1] * s[3],
                            power, job->stretches[cell], 1 / job->radii[cell],
                            row < 0 ? row + job->chirps : row, (int32_t)job->bins[cell],
                            i, count, SAME_DIRECTION};
    count++;
    faintest = power < faintest ? power : faintest;
  }
  count = settle(&f, count);
  for (int i = 0; i < count; i++) claim_along_doppler(&f, f.waves + i);
  count = settle(&f, count);
  for (int i = 0; i < count; i++) claim_along_range(&f, f.waves + i, faintest);
  count = settle(&f, count);
  for (int i = 0; i < count; i++) job->waves[3 * f.waves[i].index + 2] = f.waves[i].power;
  free(f.waves);
  return 0;
}

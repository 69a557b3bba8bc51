/* The work of skirts.h. A wave is compared with a vector of others at a time. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "host/host.h"
#include "portable/vector.inc"
#include "skirts.h"

#define MAIN_LOBE 2        /* bins to either side */
#define SAME_DIRECTION 1.f /* the squared distance, after `scale` and over the radii */
#define PULL \
  0.3f /* of a point's offset, for a part of a wall; with all of it the parts would clump */
#define IN_BIN 0.499f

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
  float *x, *z, *power, *nearness,
      *row; /* of those waves again, with a vector of room at the end */
} frame;

#define LANES_AT(values, first) (*(const unaligned_vec *)((values) + (first)))

static float distance_of(const wave *a, const wave *b) {
  float squared = (a->x - b->x) * (a->x - b->x) + (a->z - b->z) * (a->z - b->z);
  return squared * a->nearness * b->nearness;
}

static int rows_apart(const frame *f, const wave *a, const wave *b) {
  int apart = abs(a->row - b->row);
  return 2 * apart > f->job->chirps ? f->job->chirps - apart : apart;
}

/* Which of the waves from `first` on lie before `end`, have a's direction, and are so many rows
 * from it at most. */
INLINE ivec are_alike(const frame *f, const wave *a, int first, int end, int most_rows) {
  vec x = LANES_AT(f->x, first) - a->x, z = LANES_AT(f->z, first) - a->z;
  vec rows = LANES_AT(f->row, first) - (float)a->row;
  rows = maximum(rows, -rows);
  return (lane_numbers() < end - first) &
         ((x * x + z * z) * a->nearness * LANES_AT(f->nearness, first) < SAME_DIRECTION) &
         (minimum(rows, (float)f->job->chirps - rows) <= (float)most_rows);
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

/* Moves the claimed waves' powers to their sources, and indexes the others. Returns their number.
 */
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
    const wave *a = f->waves + kept;
    f->x[kept] = a->x, f->z[kept] = a->z, f->power[kept] = a->power;
    f->nearness[kept] = a->nearness, f->row[kept++] = (float)a->row;
  }
  while (bin <= f->job->samples) f->first[bin++] = kept;
  return kept;
}

static void claim_along_doppler(const frame *f, wave *a) {
  int end = f->first[a->bin + 1];
  for (int first = (int)(a - f->waves) + 1; first < end; first += LANES)
    for (unsigned bits = bits_of(are_alike(f, a, first, end, f->job->reach - 1)); bits;
         bits &= bits - 1) {
      wave *b = f->waves + first + __builtin_ctz(bits);
      wave *strong = a->power >= b->power ? a : b, *weak = strong == a ? b : a;
      int apart = rows_apart(f, a, b);
      if (apart) offer(f, strong, weak, f->job->skirt[unstretched(strong, apart)] * strong->power);
    }
}

/* The power from a wave's direction and speed, so many range bins from it. */
static float power_beside(const frame *f, const wave *a, int step) {
  const int32_t *first = bin_beside(f, a, step);
  vec sum = {0};
  for (int i = first[0]; i < first[1]; i += LANES)
    sum += choose(are_alike(f, a, i, first[1], stretched(a, MAIN_LOBE)), LANES_AT(f->power, i),
                  splat(0));
  return sum_lanes(sum);
}

/* Offers a to the waves like it, so many range bins from it, that have at most this power. */
static void offer_beside(const frame *f, const wave *a, int step, float most) {
  const int32_t *first = bin_beside(f, a, step);
  for (int i = first[0]; i < first[1]; i += LANES) {
    ivec is_alike = are_alike(f, a, i, first[1], stretched(a, MAIN_LOBE));
    for (unsigned bits = bits_of(is_alike & (LANES_AT(f->power, i) <= most)); bits;
         bits &= bits - 1)
      offer(f, a, f->waves + i + __builtin_ctz(bits), most);
  }
}

static void claim_along_range(const frame *f, const wave *a, float faintest) {
  const skirts_job *job = f->job;
  float own = power_beside(f, a, 0), nearer = power_beside(f, a, -1),
        farther = power_beside(f, a, 1);
  int is_peak = own >= nearer && own >= farther, is_point = is_peak;
  for (int k = MAIN_LOBE; k <= MAIN_LOBE + 1 && stretched(a, k) < job->reach; k++)
    for (int side = -1; side <= 1 && is_point; side += 2)
      is_point = power_beside(f, a, side * stretched(a, k)) <= job->skirt[k] * own;
  float left = sqrtf(nearer), right = sqrtf(farther);
  float offset = 2 * (right - left) / (left + 2 * sqrtf(own) + right) * (is_point ? 1 : PULL);
  job->ranges[a->index] += offset < -IN_BIN ? -IN_BIN : offset > IN_BIN ? IN_BIN : offset;
  if (!is_peak) return;
  for (int k = is_point ? 1 : stretched(a, MAIN_LOBE + 1); k < job->reach; k++) {
    float most = job->skirt[unstretched(a, k)] * own;
    if (most < faintest) break;
    offer_beside(f, a, -k, most);
    offer_beside(f, a, k, most);
  }
}

int gather_skirts(const skirts_job *job) {
  size_t room = job->count + LANES;
  wave *waves =
      calloc(job->count * sizeof(wave) + (job->samples + 1 + 5 * room) * sizeof(float), 1);
  if (!waves) return -1;
  float *x = (float *)(waves + job->count);
  frame f = {job,          waves,       (int32_t *)(x + 5 * room), x, x + room, x + 2 * room,
             x + 3 * room, x + 4 * room};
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

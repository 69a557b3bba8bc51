/* Which of a frame's waves are only what the windows spread of a stronger one.
 *
 * A wave is what one cell holds from one direction. Along Doppler, each goes to the wave whose
 * skirt it may be. Along the range that would thin out a wall, so there the two bins beside a peak
 * go to it only if it has the shape of a point.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#include "host.h"

#define MAIN_LOBE 2 /* bins to either side */
#define SAME_DIRECTION 1.f /* the caller scales the directions to this distance */

typedef struct {
  int32_t count, chirps, samples;
  int32_t reach;              /* the length of `skirt` */
  const float *skirt;         /* the most power so many bins from a peak, over the peak's */
  const int64_t *rows, *bins; /* sorted by range bin */
  const float *directions;    /* [count][2] */
  float *power;               /* a skirt's is moved to its source */
  float *offset;              /* for a point, from its bin to its range; else NaN */
} skirts_job;

typedef struct {
  int32_t source; /* itself, or a stronger wave */
  float distance; /* to that source's direction */
} claim;

static float distance_of(const skirts_job *job, int i, int j) {
  float x = job->directions[2 * i] - job->directions[2 * j];
  float z = job->directions[2 * i + 1] - job->directions[2 * j + 1];
  return x * x + z * z;
}

static int rows_apart(const skirts_job *job, int i, int j) {
  int apart = abs((int)(job->rows[i] - job->rows[j])) % job->chirps;
  return 2 * apart > job->chirps ? job->chirps - apart : apart;
}

static int bin_beside(const skirts_job *job, int i, int step) {
  int bin = (int)job->bins[i] + step;
  return bin < 0 ? bin + job->samples : bin >= job->samples ? bin - job->samples : bin;
}

/* Of the sources that could explain a wave, the nearest in direction gets it. */
static void offer(const skirts_job *job, claim *claims, int source, int j, float most) {
  float distance = distance_of(job, source, j);
  int is_weaker = job->power[j] < job->power[source] ||
                  (job->power[j] == job->power[source] && j > source);
  if (is_weaker && job->power[j] <= most && distance < claims[j].distance)
    claims[j] = (claim){source, distance};
}

static void settle(const skirts_job *job, claim *claims) {
  for (int j = 0; j < job->count; j++) {
    int source = j;
    while (claims[source].source != source) source = claims[source].source;
    if (source == j) continue;
    job->power[source] += job->power[j];
    job->power[j] = 0;
  }
  for (int j = 0; j < job->count; j++) claims[j] = (claim){j, SAME_DIRECTION};
}

static void claim_along_doppler(const skirts_job *job, const int32_t *first, claim *claims, int i) {
  for (int j = first[job->bins[i]]; j < first[job->bins[i] + 1]; j++) {
    if (distance_of(job, i, j) >= SAME_DIRECTION) continue;
    int apart = rows_apart(job, i, j);
    if (apart && apart < job->reach) offer(job, claims, i, j, job->skirt[apart] * job->power[i]);
  }
}

/* The power from wave i's direction and speed, so many range bins from it. */
static float power_beside(const skirts_job *job, const int32_t *first, int i, int step) {
  float sum = 0;
  for (int bin = bin_beside(job, i, step), j = first[bin]; j < first[bin + 1]; j++)
    if (distance_of(job, i, j) < SAME_DIRECTION && rows_apart(job, i, j) <= MAIN_LOBE)
      sum += job->power[j];
  return sum;
}

static void claim_along_range(const skirts_job *job, const int32_t *first, claim *claims, int i,
                              float faintest) {
  float own = power_beside(job, first, i, 0), nearer, farther;
  if ((nearer = power_beside(job, first, i, -1)) > own ||
      (farther = power_beside(job, first, i, 1)) > own)
    return;
  int is_point = 1;
  for (int k = MAIN_LOBE; k <= MAIN_LOBE + 1 && k < job->reach; k++)
    for (int step = -k; step <= k && is_point; step += 2 * k)
      is_point = power_beside(job, first, i, step) <= job->skirt[k] * own;
  if (is_point) {
    float left = sqrtf(nearer), right = sqrtf(farther);
    job->offset[i] = 2 * (right - left) / (left + 2 * sqrtf(own) + right);
  }
  for (int k = is_point ? 1 : MAIN_LOBE + 1; k < job->reach && job->skirt[k] * own >= faintest; k++)
    for (int step = -k; step <= k; step += 2 * k)
      for (int bin = bin_beside(job, i, step), j = first[bin]; j < first[bin + 1]; j++)
        if (job->power[j] > 0 && rows_apart(job, i, j) <= MAIN_LOBE)
          offer(job, claims, i, j, job->skirt[k] * own);
}

/* `reach` is at most half the range bins. Returns -1 if memory ran out. */
EXPORT int cadmm_gather_skirts(const skirts_job *job) {
  claim *claims = calloc(job->count * sizeof(claim) + (job->samples + 1) * sizeof(int32_t), 1);
  if (!claims) return -1;
  int32_t *first = (int32_t *)(claims + job->count); /* wave of each range bin */
  float faintest = INFINITY;
  for (int i = 0; i < job->count; i++) {
    first[job->bins[i] + 1]++;
    claims[i] = (claim){i, SAME_DIRECTION};
    job->offset[i] = NAN;
    faintest = job->power[i] < faintest ? job->power[i] : faintest;
  }
  for (int bin = 0; bin < job->samples; bin++) first[bin + 1] += first[bin];
  for (int i = 0; i < job->count; i++) claim_along_doppler(job, first, claims, i);
  settle(job, claims);
  for (int i = 0; i < job->count; i++)
    if (job->power[i] > 0) claim_along_range(job, first, claims, i, faintest);
  settle(job, claims);
  free(claims);
  return 0;
}

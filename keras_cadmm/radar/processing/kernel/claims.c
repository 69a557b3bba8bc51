/* Which cells of a Doppler-division frame hold echoes, from the powers of its lines alone.
 *
 * The lines are taken from the strongest down. A line that no cell has claimed yet belongs to one of
 * the cells that have a line there, and goes to the one whose other lines are most like it.
 */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include "host/host.h"

typedef struct {
  int32_t chirps, samples, transmitters, leaks, lines;
  int32_t reach;        /* in bins, within which two cells are neighbours */
  float neighbour_nats; /* what a neighbour with an echo counts for a cell */
  float doubt_nats;     /* a cell that scores within this of the best is its rival */
  float leak;           /* the most that leaks, as a share of the power of a cell's line */
  float far_skirt;      /* a cell with under this share of a leader's power follows it anywhere */
  const int32_t *shifts;      /* [transmitters], the rows from a cell to its lines */
  const int32_t *leak_shifts; /* [leaks] */
  const uint8_t *is_silent;   /* [transmitters] */
  const float *power;         /* [chirps][samples], of the lines */
  const float *noise, *ridge; /* [samples], the mean powers in a line */
  const float *noise_limits, *ridge_limits; /* [transmitters + 1]: their most in so many lines */
  const int32_t *order;  /* [lines], flat indices into `power`, the strongest first */
  const int32_t *chosen; /* [lines], the transmitter that each is known to be of, or -1 */
  /* These three are [chirps][samples]. */
  float *allowance; /* the most power that a line can have from other lines' echoes */
  uint8_t *claims;  /* zeros, then how many cells claim each line */
  int32_t *owner;   /* -1, then each cell's index among those with echoes */
  /* These two have room for one cell for each line. */
  int32_t *cells;   /* [4]: its row and bin, its line's index in `order`, and its leader */
  uint64_t *rivals; /* a bit for each transmitter that its line may be of */
} claims_job;

enum { ROW, BIN, LINE, LEADER, FIELDS };

static size_t place_of(const claims_job *job, int row, int bin) {
  return (size_t)wrapped(row, job->chirps) * job->samples + wrapped(bin, job->samples);
}

/* The first, and so the strongest, of the cells with echoes around this one, or -1. */
static int neighbour_of(const claims_job *job, int row, int bin) {
  int first = -1;
  for (int down = -job->reach; down <= job->reach; down++)
    for (int across = -job->reach; across <= job->reach; across++) {
      int other = job->owner[place_of(job, row + down, bin + across)];
      if (other >= 0 && (first < 0 || other < first)) first = other;
    }
  return first;
}

/* How well a cell's lines suit an echo of this level. A stronger line is another echo's too, so it
 * counts as one of this level. */
static float score_of(const claims_job *job, int row, int bin, float level) {
  float nats = 0, noise = job->noise[bin];
  for (int t = 0; t < job->transmitters; t++) {
    if (job->is_silent[t]) continue;
    size_t place = place_of(job, row + job->shifts[t], bin);
    float power = job->power[place];
    nats += logf((power > level ? level : power < noise ? noise : power) / level);
  }
  return nats;
}

/* Whether the lines that are still free hold more than noise and the allowance explain. */
static int has_echo(const claims_job *job, int row, int bin) {
  float total = 0, noise = job->noise[bin];
  int free_lines = 0;
  for (int t = 0; t < job->transmitters; t++) {
    size_t place = place_of(job, row + job->shifts[t], bin);
    if (job->claims[place] || job->is_silent[t]) continue;
    float power = job->power[place], beyond = power - job->allowance[place];
    float as_noise = power < noise ? power : noise;
    total += beyond > as_noise ? beyond : as_noise;
    free_lines++;
  }
  return total > noise * job->noise_limits[free_lines] +
                     job->ridge[bin] * job->ridge_limits[free_lines];
}

static int apart(int a, int b, int length) {
  int distance = abs(a - b);
  return 2 * distance > length ? length - distance : distance;
}

/* A leader is a cell whose direction stands for that of the weaker cells around it. */
static int leader_of(const claims_job *job, int own, int neighbour, float level) {
  if (neighbour < 0) return own;
  int leader = job->cells[FIELDS * neighbour + LEADER];
  const int32_t *a = job->cells + FIELDS * own, *b = job->cells + FIELDS * leader;
  int is_near = apart(a[ROW], b[ROW], job->chirps) <= job->reach &&
                apart(a[BIN], b[BIN], job->samples) <= job->reach;
  return is_near || level < job->far_skirt * job->power[job->order[b[LINE]]] ? leader : own;
}

static void claim(const claims_job *job, int row, int bin, float level) {
  for (int t = 0; t < job->transmitters; t++)
    job->claims[place_of(job, row + job->shifts[t], bin)]++;
  for (int i = 0; i < job->leaks; i++)
    job->allowance[place_of(job, row + job->leak_shifts[i], bin)] += job->leak * level;
}

/* Returns the number of cells with echoes. There are at most 64 transmitters. */
EXPORT int cadmm_claims(const claims_job *job) {
  int count = 0, neighbours[64];
  float scores[64];
  for (int line = 0; line < job->lines; line++) {
    int place = job->order[line], bin = place % job->samples, best = 0;
    float level = job->power[place];
    if (job->claims[place] || level < job->allowance[place] + job->noise[bin]) continue;
    for (int t = 0; t < job->transmitters; t++) {
      int row = wrapped(place / job->samples - job->shifts[t], job->chirps);
      neighbours[t] = neighbour_of(job, row, bin);
      scores[t] = score_of(job, row, bin, level) + job->neighbour_nats * (neighbours[t] >= 0);
      if (job->is_silent[t]) scores[t] = -INFINITY;
      if (scores[t] > scores[best]) best = t;
    }
    uint64_t rivals = 0;
    for (int t = 0; t < job->transmitters; t++)
      rivals |= (uint64_t)(scores[t] > scores[best] - job->doubt_nats) << t;
    if (neighbours[best] >= 0) rivals = 0;
    if (rivals && job->chosen[line] >= 0) best = job->chosen[line];

    int row = wrapped(place / job->samples - job->shifts[best], job->chirps);
    if (!has_echo(job, row, bin)) continue;
    int32_t *cell = job->cells + FIELDS * count;
    cell[ROW] = row, cell[BIN] = bin, cell[LINE] = line;
    cell[LEADER] = leader_of(job, count, neighbours[best], level);
    job->rivals[count] = rivals;
    job->owner[place_of(job, row, bin)] = count++;
    claim(job, row, bin, level);
  }
  return count;
}

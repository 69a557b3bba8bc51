/* Which cells of a Doppler-division frame hold echoes, without any model of its array.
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
  int32_t chirps, samples, transmitters, leaks, lines, receivers, plane;
  int32_t reach;        /* in bins, within which two cells are neighbours */
  float neighbour_nats; /* what a neighbour with an echo counts for a cell */
  float doubt_nats;     /* a cell that scores within this of the best is its rival */
  float leak;           /* the most that leaks, as a share of the power of a cell's line */
  float far_skirt;      /* a cell with under this share of a leader's power follows it anywhere */
  float faint_skirt;    /* times the noise: what a line can hold of a skirt without a claim */
  float most_outside;   /* of a line's power, outside the pattern of a neighbour that it repeats */
  const int32_t *shifts;      /* [transmitters], the rows from a cell to its lines */
  const int32_t *leak_shifts; /* [leaks] */
  const uint8_t *is_silent;   /* [transmitters] */
  const float *power;         /* [chirps][samples], of the lines */
  const float *cube;          /* [receivers][plane][2] */
  const int32_t *cube_places; /* [chirps][samples], where each line is in a plane */
  const float *noise, *ridge; /* [samples], the mean powers in a line */
  const float *noise_limits, *ridge_limits; /* [transmitters + 1]: their most in so many lines */
  const int32_t *order;  /* [lines], flat indices into `power`, the strongest first */
  const int32_t *chosen; /* [lines], the transmitter that each is known to be of, or -1 */
  /* These four are [chirps][samples]. */
  float *allowance; /* the most power that a line can have from other lines' echoes */
  uint8_t *claims;  /* zeros, then how many cells claim each line */
  int32_t *owner;   /* -1, then each cell's index among those with echoes */
  int32_t *neighbour; /* -1, then the first, and so the strongest, of those around each cell */
  /* These two have room for one cell for each line. */
  int32_t *cells;   /* [4]: its row and bin, its line's index in `order`, and its leader */
  uint64_t *rivals; /* a bit for each transmitter that its line may be of */
} claims_job;

enum { ROW, BIN, LINE, LEADER, FIELDS };
enum { MOST_TRANSMITTERS = 64 };

static size_t place_of(const claims_job *job, int row, int bin) {
  return (size_t)wrapped(row, job->chirps) * job->samples + wrapped(bin, job->samples);
}

/* How well a cell's lines suit an echo of this level. A stronger line is another echo's too, so it
 * counts as one of this level. */
static float score_of(const claims_job *job, int row, int bin, float level) {
  float nats = 0, noise = job->noise[bin], per_level = 1 / level;
  double product = 1; /* of the lines' shares, which saves most of the logarithms */
  for (int t = 0; t < job->transmitters; t++) {
    if (job->is_silent[t]) continue;
    float power = job->power[place_of(job, row + job->shifts[t], bin)];
    power = power > noise ? power : noise;
    product *= (power < level ? power : level) * per_level;
    if (product < 1e-200) nats += log(product), product = 1;
  }
  return nats + log(product);
}

/* The power of the line that a cell was found by. */
static float level_of(const claims_job *job, int cell) {
  return job->power[job->order[job->cells[FIELDS * cell + LINE]]];
}

/* What speaks for a cell of this level beside that neighbour. Where a skirt falls steeply, lines
 * that lie between two rows differ widely, so the neighbour counts for more. */
static float neighbour_score(const claims_job *job, int neighbour, float level) {
  return neighbour < 0 ? 0 : job->neighbour_nats * (1 + logf(level_of(job, neighbour) / level));
}

static int touches_a_claim(const claims_job *job, int row, int bin) {
  for (int down = -1; down <= 1; down++)
    for (int across = -1; across <= 1; across++)
      if (job->claims[place_of(job, row + down, bin + across)]) return 1;
  return 0;
}

/* Whether the lines that are still free hold more than noise and the allowance explain. A line beside a
 * claimed one may also hold the faint end of that one's skirt. */
static int has_echo(const claims_job *job, int row, int bin) {
  float total = 0, noise = job->noise[bin];
  int free_lines = 0;
  for (int t = 0; t < job->transmitters; t++) {
    size_t place = place_of(job, row + job->shifts[t], bin);
    if (job->claims[place] || job->is_silent[t]) continue;
    float power = job->power[place], beyond = power - job->allowance[place];
    if (touches_a_claim(job, wrapped(row + job->shifts[t], job->chirps), bin))
      beyond -= job->faint_skirt * noise;
    float as_noise = power < noise ? power : noise;
    total += beyond > as_noise ? beyond : as_noise;
    free_lines++;
  }
  return total > noise * job->noise_limits[free_lines] +
                     job->ridge[bin] * job->ridge_limits[free_lines];
}

/* Whether one line holds enough to count for a cell that has a neighbour. */
static int is_lit(const claims_job *job, int place, int bin) {
  float of_others = job->allowance[place] + job->ridge[bin] * job->ridge_limits[1];
  return job->power[place] > of_others + (1 + job->faint_skirt) * job->noise[bin];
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
  return is_near || level < job->far_skirt * level_of(job, leader) ? leader : own;
}

static void claim(const claims_job *job, int cell, int row, int bin, float level) {
  job->owner[place_of(job, row, bin)] = cell;
  for (int down = -job->reach; down <= job->reach; down++)
    for (int across = -job->reach; across <= job->reach; across++) {
      int32_t *neighbour = job->neighbour + place_of(job, row + down, bin + across);
      if (*neighbour < 0) *neighbour = cell;
    }
  for (int t = 0; t < job->transmitters; t++)
    job->claims[place_of(job, row + job->shifts[t], bin)]++;
  for (int i = 0; i < job->leaks; i++)
    job->allowance[place_of(job, row + job->leak_shifts[i], bin)] += job->leak * level;
}

/* Whether a line has about the pattern across the receivers that this neighbour has in the same
 * transmitter. If not, it is another target's, and lies near that neighbour only by chance. */
static int repeats(const claims_job *job, int place, int neighbour, int transmitter) {
  const int32_t *cell = job->cells + FIELDS * neighbour;
  size_t other = place_of(job, cell[ROW] + job->shifts[transmitter], cell[BIN]);
  const float *a = job->cube + 2 * (size_t)job->cube_places[place];
  const float *b = job->cube + 2 * (size_t)job->cube_places[other];
  double re = 0, im = 0, own = job->power[place];
  for (int r = 0; r < job->receivers; r++, a += 2 * (size_t)job->plane, b += 2 * (size_t)job->plane) {
    re += (double)a[0] * b[0] + (double)a[1] * b[1];
    im += (double)a[1] * b[0] - (double)a[0] * b[1];
  }
  double outside = own - (re * re + im * im) / job->power[other];
  return outside < job->most_outside * own + job->faint_skirt * job->noise[place % job->samples];
}

/* The cell that a line belongs to: the line's transmitter, and the cell's neighbour or -1. */
typedef struct {
  int transmitter, neighbour;
  uint64_t rivals;
} verdict;

static int best_of(const float *scores, int count) {
  int best = 0;
  for (int i = 1; i < count; i++) best = scores[i] > scores[best] ? i : best;
  return best;
}

static uint64_t at_least(const float *scores, int count, float least) {
  uint64_t bits = 0;
  for (int i = 0; i < count; i++) bits |= (uint64_t)(scores[i] >= least) << i;
  return bits;
}

static verdict verdict_on(const claims_job *job, int place) {
  int bin = place % job->samples, count = job->transmitters, neighbours[MOST_TRANSMITTERS] = {0};
  float level = job->power[place], scores[MOST_TRANSMITTERS];
  for (int t = 0; t < count; t++) {
    int row = wrapped(place / job->samples - job->shifts[t], job->chirps);
    neighbours[t] = job->is_silent[t] ? -1 : job->neighbour[place_of(job, row, bin)];
    scores[t] = job->is_silent[t] ? -INFINITY : score_of(job, row, bin, level);
  }
  /* An empty line rules a cell out, even for an echo that is not far above the noise. */
  float doubt = fminf(job->doubt_nats, (1 + logf(level / job->noise[bin])) / 2);
  int best = best_of(scores, count);
  int is_clear = at_least(scores, count, scores[best] - doubt) == (uint64_t)1 << best;
  if (is_clear && neighbours[best] >= 0) return (verdict){best, neighbours[best], 0};

  for (int t = 0; t < count; t++) {
    if (neighbours[t] >= 0 && !repeats(job, place, neighbours[t], t)) neighbours[t] = -1;
    scores[t] += neighbour_score(job, neighbours[t], level);
  }
  best = best_of(scores, count);
  uint64_t rivals = neighbours[best] < 0 ? at_least(scores, count, scores[best] - doubt) : 0;
  return (verdict){best, neighbours[best], rivals};
}

/* Returns the number of cells with echoes. */
EXPORT int cadmm_claims(const claims_job *job) {
  int count = 0;
  for (int line = 0; line < job->lines; line++) {
    int place = job->order[line], bin = place % job->samples;
    float level = job->power[place];
    if (job->claims[place] || level < job->allowance[place] + job->noise[bin]) continue;
    verdict found = verdict_on(job, place);
    if (found.rivals && job->chosen[line] >= 0) found.transmitter = job->chosen[line];
    int row = wrapped(place / job->samples - job->shifts[found.transmitter], job->chirps);
    int is_skirt = found.neighbour >= 0 && is_lit(job, place, bin);
    if (!is_skirt && !has_echo(job, row, bin)) continue;

    int32_t *cell = job->cells + FIELDS * count;
    cell[ROW] = row, cell[BIN] = bin, cell[LINE] = line;
    cell[LEADER] = leader_of(job, count, found.neighbour, level);
    job->rivals[count] = found.rivals;
    claim(job, count++, row, bin, level);
  }
  return count;
}

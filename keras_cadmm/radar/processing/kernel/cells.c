/* The cells of a range-Doppler map: its peaks, as in ../cfar.py, and what lies
 * around them, as in ../cleaners/surroundings.py. A map is [chirps][samples], and both axes
 * wrap. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include "host/host.h"

/* The flat indices of the cells whose level exceeds their mean by the margin, and their number. */
EXPORT size_t cadmm_cells_above(const float *level, const float *means, size_t cells, float margin,
                                int64_t *above) {
  size_t count = 0;
  for (size_t first = 0; first < cells; first += 16) {
    int any = first + 16 > cells;
    if (!any)
      for (int i = 0; i < 16; i++) any |= level[first + i] - means[first + i] > margin;
    for (size_t i = first; any && i < first + 16 && i < cells; i++)
      if (level[i] - means[i] > margin) above[count++] = i;
  }
  return count;
}

/* Those of `above` that no neighbour exceeds. The row `skipped` does not count, unless it is -1. */
EXPORT size_t cadmm_peaks_among(const float *power, int chirps, int samples, int skipped,
                                const int64_t *above, size_t cells, int64_t *peaks) {
  size_t count = 0;
  for (size_t i = 0; i < cells; i++) {
    int row = above[i] / samples, bin = above[i] % samples;
    int is_peak = row != skipped && power[above[i]] > 0;
    for (int step = -1; step <= 1 && is_peak; step++) {
      int other = wrapped(row + step, chirps);
      if (other == skipped) other = wrapped(other + step, chirps);
      for (int k = -1; k <= 1; k++)
        is_peak &= power[above[i]] >= power[(size_t)other * samples + wrapped(bin + k, samples)];
    }
    if (is_peak) peaks[count++] = above[i];
  }
  return count;
}

typedef struct {
  const float *slow, *fast; /* by row and by bin */
  float amplitude;
} skirts;

typedef struct {
  int32_t chirps, samples, channels, peaks, cells, skipped, plane, steps_a_bin, steps;
  float noise_unit, threshold, deviations, pull, hiding, blurred, strong;
  const float *power, *means;
  const float *cube;                    /* [channels][plane][2] */
  const int32_t *cube_places;           /* [chirps][samples], where each cell is in a plane */
  const int64_t *above;                 /* [cells] */
  const int64_t *rows, *bins;           /* [peaks] */
  const double *offsets;                /* [2][peaks] */
  const float *slow, *fast;             /* [steps][2 * length], as in `spread_table` */
  int64_t *places;          /* [4][peaks + cells]: own peak, row, bin and source */
  float *values;            /* [6][peaks + cells]: skirt, exceeds, energy, offsets, is_point */
  /* Scratch, which the caller leaves NULL: [peaks], [5][channels][2] and [chirps][samples]. */
  skirts *skirts;
  float *rests;
  uint8_t *is_beside;
  uint64_t *reached; /* or NULL: for each tile, one bit for each peak whose skirt reaches it */
} surroundings_job;

/* In a crowded map, a cell looks only at the peaks whose skirts reach its tile of TILE x TILE cells.
 * Up to FEW_PEAKS, looking at all takes less time than finding those. */
#define TILE 16
#define FEW_PEAKS 256
/* A skirt under this share of the noise's amplitude changes nothing, even beside hundreds more. */
#define NEGLIGIBLE_SKIRT 1e-3f

static int tiles_along(int length) { return (length + TILE - 1) / TILE; }
static size_t words_a_tile(const surroundings_job *job) { return (size_t)job->peaks / 64 + 1; }

static uint64_t *tile_of(const surroundings_job *job, int row, int bin) {
  size_t tile = (size_t)(row / TILE) * tiles_along(job->samples) + bin / TILE;
  return job->reached + tile * words_a_tile(job);
}

/* The first peak from this one on that may reach the cell, or the number of peaks. */
static inline int next_peak(const surroundings_job *job, int row, int bin, int peak) {
  if (!job->reached) return peak;
  const uint64_t *bits = tile_of(job, row, bin);
  for (; peak < job->peaks; peak = (peak / 64 + 1) * 64) {
    uint64_t later = bits[peak / 64] >> peak % 64;
    if (later) return peak + __builtin_ctzll(later);
  }
  return job->peaks;
}

#define EACH_PEAK_NEAR(row, bin) \
  for (int peak = -1; (peak = next_peak(job, row, bin, peak + 1)) < job->peaks;)

static const int ROW_STEPS[5] = {0, -1, 1, 0, 0}, BIN_STEPS[5] = {0, 0, 0, -1, 1};

static float skirt_of(const surroundings_job *job, int peak, int row, int bin) {
  const skirts *own = job->skirts + peak;
  return own->amplitude * own->slow[row] * own->fast[bin];
}

static float skirts_at(const surroundings_job *job, int own, int row, int bin) {
  float sum = 0;
  EACH_PEAK_NEAR(row, bin) {
    if (peak != own) sum += skirt_of(job, peak, row, bin);
  }
  return sum;
}

static float larger(float a, float b) { return a > b ? a : b; }

static float most_on_cross(const surroundings_job *job, int peak, const int *rows,
                           const int *bins) {
  const float *slow = job->skirts[peak].slow, *fast = job->skirts[peak].fast;
  float along_rows = larger(slow[rows[0]], larger(slow[rows[1]], slow[rows[2]])) * fast[bins[0]];
  float along_bins = slow[rows[0]] * larger(fast[bins[3]], fast[bins[4]]);
  return job->skirts[peak].amplitude * larger(along_rows, along_bins);
}

static float noise_at(const surroundings_job *job, size_t cell) {
  return job->noise_unit * expf(job->means[cell]);
}

static int exceeds(const surroundings_job *job, size_t cell, float skirt) {
  float noise = noise_at(job, cell) / job->channels;
  return job->power[cell] >
         noise * job->threshold + skirt * (skirt + job->deviations * sqrtf(2 * noise));
}

static const float *snapshot(const surroundings_job *job, int row, int bin) {
  return job->cube + 2 * (size_t)job->cube_places[(size_t)row * job->samples + bin];
}

/* The sum of x conj(y), where their numbers are so many floats apart. */
static void overlap(const float *x, size_t x_step, const float *y, size_t y_step, int count,
                    double sum[2]) {
  sum[0] = sum[1] = 0;
  for (; count; count--, x += x_step, y += y_step) {
    sum[0] += (double)x[0] * y[0] + (double)x[1] * y[1];
    sum[1] += (double)x[1] * y[0] - (double)x[0] * y[1];
  }
}

static float offset(double left, double peak, double right) {
  return 2 * (right - left) / (left + 2 * peak + right + 1e-300);
}

/* Returns 0, and writes nothing, if a cell that is no peak has no skirt to hide it, or nothing
 * strong outside that skirt's shadow. */
static int examine(const surroundings_job *job, size_t slot, int own, int row, int bin) {
  int rows[5], bins[5], source = 0, channels = job->channels;
  float most = -1;
  for (int k = 0; k < 5; k++) {
    rows[k] = wrapped(row + ROW_STEPS[k], job->chirps);
    bins[k] = wrapped(bin + BIN_STEPS[k], job->samples);
  }
  EACH_PEAK_NEAR(row, bin) {
    float skirt = most_on_cross(job, peak, rows, bins);
    if (peak != own && skirt > most) most = skirt, source = peak;
  }
  size_t step = 2 * (size_t)job->plane, cell = (size_t)row * job->samples + bin;
  if (own < 0 && !(most > job->hiding * sqrtf(job->power[cell]))) return 0;
  const float *shadow = snapshot(job, job->rows[source], job->bins[source]);
  double norm[2], sum[2], sizes[5], energy = 0, total = 0, alike = 0;
  overlap(shadow, step, shadow, step, channels, norm);
  for (int k = 0; k < 5; k++) {
    const float *y = snapshot(job, rows[k], bins[k]);
    float *rest = job->rests + 2 * k * channels;
    overlap(y, step, shadow, step, channels, sum);
    double re = sum[0] / (norm[0] + 1e-300), im = sum[1] / (norm[0] + 1e-300);
    for (int m = 0; m < channels; m++) {
      rest[2 * m] = y[m * step] - re * shadow[m * step] + im * shadow[m * step + 1];
      rest[2 * m + 1] = y[m * step + 1] - re * shadow[m * step + 1] - im * shadow[m * step];
    }
    int times = k ? 1 : 2; /* the cell itself is in both arms of its cross */
    overlap(rest, 2, rest, 2, channels, sum);
    total += times * sum[0];
    energy = k ? energy : sum[0];
    if (own < 0 && !(energy > job->strong * noise_at(job, cell))) return 0;
    overlap(rest, 2, job->rests, 2, channels, sum);
    sizes[k] = sqrt((sum[0] * sum[0] + sum[1] * sum[1]) / (energy + 1e-300));
    alike += times * sizes[k] * sizes[k];
  }
  float skirt = skirts_at(job, own, row, bin);
  const int64_t places[] = {own, row, bin, source};
  const float values[] = {skirt,
                          exceeds(job, cell, skirt),
                          energy,
                          offset(sizes[1], sizes[0], sizes[2]),
                          offset(sizes[3], sizes[0], sizes[4]),
                          total - alike < job->blurred * total + 4 * noise_at(job, cell)};
  size_t pitch = (size_t)job->peaks + job->cells;
  for (int k = 0; k < 4; k++) job->places[k * pitch + slot] = places[k];
  for (int k = 0; k < 6; k++) job->values[k * pitch + slot] = values[k];
  return 1;
}

static size_t examine_all(const surroundings_job *job) {
  size_t count = 0;
  for (int peak = 0; peak < job->peaks; peak++) {
    int row = job->rows[peak], bin = job->bins[peak], is_pulled = 0;
    float least = job->pull * sqrtf(job->power[(size_t)row * job->samples + bin]);
    for (int k = 0; k < 5 && !is_pulled; k++)
      is_pulled = skirts_at(job, peak, wrapped(row + ROW_STEPS[k], job->chirps),
                            wrapped(bin + BIN_STEPS[k], job->samples)) > least;
    if (is_pulled) count += examine(job, count, peak, row, bin);
    for (int k = 0; k < 9; k++)
      job->is_beside[(size_t)wrapped(row + k / 3 - 1, job->chirps) * job->samples +
                     wrapped(bin + k % 3 - 1, job->samples)] = 1;
  }
  for (int i = 0; i < job->cells; i++) {
    if (job->is_beside[job->above[i]]) continue;
    int row = job->above[i] / job->samples, bin = job->above[i] % job->samples;
    float least = job->strong * noise_at(job, job->above[i]);
    if (row != job->skipped && job->power[job->above[i]] > least)
      count += examine(job, count, -1, row, bin);
  }
  return count;
}

static const float *spread(const surroundings_job *in, const float *table, int length, int place,
                           double offset) {
  int step = fmin(fmax(offset * in->steps_a_bin + in->steps / 2.0, 0), in->steps - 1);
  return table + (size_t)step * 2 * length + length - place;
}

/* The largest of the values in each tile along an axis, and of the one to either side of it. */
static void tile_tops(const float *values, int length, float *tops) {
  for (int first = 0; first < length; first += TILE) {
    int end = first + TILE < length ? first + TILE : length;
    float top = larger(values[wrapped(first - 1, length)], values[wrapped(end, length)]);
    for (int i = first; i < end; i++) top = larger(top, values[i]);
    tops[first / TILE] = top;
  }
}

/* Makes job->reached. Without the memory for it, every peak is looked at. */
static void find_reaches(surroundings_job *job) {
  size_t rows = tiles_along(job->chirps), bins = tiles_along(job->samples), quietest = 0;
  size_t words = rows * bins * words_a_tile(job);
  job->reached = calloc(words * sizeof(uint64_t) + (rows + bins) * sizeof(float), 1);
  if (!job->reached) return;
  for (size_t cell = 0; cell < (size_t)job->chirps * job->samples; cell++)
    if (job->means[cell] < job->means[quietest]) quietest = cell;
  float least = NEGLIGIBLE_SKIRT * sqrtf(noise_at(job, quietest));
  float *slow = (float *)(job->reached + words), *fast = slow + rows;
  for (int peak = 0; peak < job->peaks; peak++) {
    const skirts *own = job->skirts + peak;
    tile_tops(own->slow, job->chirps, slow);
    tile_tops(own->fast, job->samples, fast);
    for (size_t row = 0; row < rows; row++)
      for (size_t bin = 0; bin < bins; bin++)
        if (own->amplitude * slow[row] * fast[bin] > least)
          tile_of(job, row * TILE, bin * TILE)[peak / 64] |= (uint64_t)1 << peak % 64;
  }
}

/* Examines the peaks that skirts pull, then the cells in which they may hide a target.
 * Returns how many, or -1 if memory ran out. */
EXPORT int cadmm_surroundings(const surroundings_job *in) {
  size_t rests = 10 * (size_t)in->channels, cells = (size_t)in->chirps * in->samples;
  skirts *memory = calloc(in->peaks * sizeof(skirts) + rests * sizeof(float) + cells, 1);
  if (!memory) return -1;
  surroundings_job job = *in;
  job.skirts = memory, job.rests = (float *)(memory + in->peaks);
  job.is_beside = (uint8_t *)(job.rests + rests);
  for (int peak = 0; peak < in->peaks; peak++)
    memory[peak] = (skirts){
        spread(in, in->slow, in->chirps, in->rows[peak], in->offsets[peak]),
        spread(in, in->fast, in->samples, in->bins[peak], in->offsets[in->peaks + peak]),
        sqrtf(in->power[in->rows[peak] * in->samples + in->bins[peak]])};
  if (job.peaks > FEW_PEAKS) find_reaches(&job);
  int count = examine_all(&job);
  free(job.reached);
  free(memory);
  return count;
}

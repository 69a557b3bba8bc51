/* The work of surroundings.h. */

#include "surroundings.h"

#include <stdlib.h>

/* In a crowded map, a cell looks only at the peaks whose skirts reach its tile of TILE x TILE
 * cells. Up to FEW_PEAKS, looking at all takes less time than finding those. */
#define TILE 16
#define FEW_PEAKS 256
/* A skirt under this share of the noise's amplitude changes nothing, even beside hundreds more. */
#define NEGLIGIBLE_SKIRT 1e-3f

/* A peak's skirt in a cell is the product of these three. */
typedef struct {
  const float *slow, *fast; /* by row and by bin */
  float amplitude;
} skirt;

typedef struct {
  const cell_map *map;
  const surroundings_limits *limits;
  const placed_cell *peaks;
  int count;
  skirt *skirts;     /* [count] */
  float *rests;      /* [CROSS][channels][2] */
  uint64_t *reached; /* or NULL: for each tile, one bit for each peak whose skirt reaches it */
} workspace;

/* A cell's cross is the cell itself, its neighbours along Doppler, and those along the range. */
#define CROSS 5
static const int ROW_STEPS[CROSS] = {0, -1, 1, 0, 0}, BIN_STEPS[CROSS] = {0, 0, 0, -1, 1};

/* What the other peaks spread into a cell's cross. */
typedef struct {
  float own, highest; /* of all together: in the cell itself, and anywhere on the cross */
  float most;         /* of any one of them */
  int source;         /* that one */
} cover;

static float larger(float a, float b) { return a > b ? a : b; }
static int tiles_along(int length) { return (length + TILE - 1) / TILE; }
static size_t words_a_tile(const workspace *w) { return (size_t)w->count / 64 + 1; }

static uint64_t *tile_of(const workspace *w, int row, int bin) {
  size_t tile = (size_t)(row / TILE) * tiles_along(w->map->samples) + bin / TILE;
  return w->reached + tile * words_a_tile(w);
}

/* The first peak from this one on whose bit is set, or the number of peaks. */
static inline int next_peak(const uint64_t *bits, int count, int peak) {
  if (!bits) return peak;
  for (; peak < count; peak = (peak / 64 + 1) * 64) {
    uint64_t later = bits[peak / 64] >> peak % 64;
    if (later) return peak + __builtin_ctzll(later);
  }
  return count;
}

static cover cover_of(const workspace *w, int own, int row, int bin) {
  int before = wrapped(row - 1, w->map->chirps), after = wrapped(row + 1, w->map->chirps);
  int nearer = wrapped(bin - 1, w->map->samples), farther = wrapped(bin + 1, w->map->samples);
  const uint64_t *bits = w->reached ? tile_of(w, row, bin) : NULL;
  cover c = {.most = -1};
  float sums[4] = {0};
  for (int peak = -1; (peak = next_peak(bits, w->count, peak + 1)) < w->count;) {
    if (peak == own) continue;
    const skirt *s = w->skirts + peak;
    float in_bin = s->amplitude * s->fast[bin], in_row = s->amplitude * s->slow[row];
    float middle = in_bin * s->slow[row];
    float arms[4] = {in_bin * s->slow[before], in_bin * s->slow[after], in_row * s->fast[nearer],
                     in_row * s->fast[farther]};
    c.own += middle;
    for (int k = 0; k < 4; k++) sums[k] += arms[k];
    float most = larger(middle, larger(larger(arms[0], arms[1]), larger(arms[2], arms[3])));
    c.source = most > c.most ? peak : c.source;
    c.most = larger(most, c.most);
  }
  c.highest = larger(c.own, larger(larger(sums[0], sums[1]), larger(sums[2], sums[3])));
  return c;
}

/* The sum of x conj(y), where their numbers are so many floats apart. */
static inline void overlap(const float *x, size_t x_step, const float *y, size_t y_step, int count,
                           double sum[2]) {
  double re = 0, im = 0;
  for (; count; count--, x += x_step, y += y_step) {
    re += (double)x[0] * y[0] + (double)x[1] * y[1];
    im += (double)x[1] * y[0] - (double)x[0] * y[1];
  }
  sum[0] = re, sum[1] = im;
}

/* Returns 0, and writes nothing, if a cell that is no peak holds nothing strong outside the shadow
 * of the skirt that covers it. */
static int examine(const workspace *w, int own, int row, int bin, cover c, examined_cell *out) {
  const cell_map *map = w->map;
  const surroundings_limits *limits = w->limits;
  const float *shadow = values_in(map, w->peaks[c.source].row, w->peaks[c.source].bin);
  size_t step = 2 * (size_t)map->plane;
  int channels = map->channels;
  double noise = noise_in(map, row, bin);
  double norm[2], sum[2], sizes[CROSS], energy = 0, total = 0, alike = 0;
  overlap(shadow, step, shadow, step, channels, norm);
  for (int k = 0; k < CROSS; k++) {
    const float *y = values_in(map, row + ROW_STEPS[k], bin + BIN_STEPS[k]);
    float *rest = w->rests + 2 * k * channels;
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
    if (own < 0 && !(energy > limits->strong * noise)) return 0;
    overlap(rest, 2, w->rests, 2, channels, sum);
    sizes[k] = sqrt((sum[0] * sum[0] + sum[1] * sum[1]) / (energy + 1e-300));
    alike += times * sizes[k] * sizes[k];
  }
  double most_with_noise = noise / channels * limits->threshold +
                           c.own * (c.own + limits->deviations * sqrt(2 * noise / channels));
  *out = (examined_cell){
      .cell = {row, bin, {peak_offset(sizes[1], sizes[0], sizes[2]),
                          peak_offset(sizes[3], sizes[0], sizes[4])}},
      .own = own,
      .source = c.source,
      .skirt = c.own,
      .energy = (float)energy,
      .exceeds = power_in(map, row, bin) > most_with_noise,
      .is_point = total - alike < limits->blurred * total + 4 * noise,
  };
  return 1;
}

static int examine_pulled_peaks(const workspace *w, examined_cell *out) {
  int found = 0;
  for (int peak = 0; peak < w->count; peak++) {
    int row = w->peaks[peak].row, bin = w->peaks[peak].bin;
    cover c = cover_of(w, peak, row, bin);
    if (c.highest > w->limits->pull * w->skirts[peak].amplitude)
      found += examine(w, peak, row, bin, c, out + found);
  }
  return found;
}

/* `is_beside` is a map of zeros. */
static int examine_other_cells(const workspace *w, const searched_map *searched, uint8_t *is_beside,
                               examined_cell *out) {
  const cell_map *map = w->map;
  for (const placed_cell *peak = w->peaks; peak < w->peaks + w->count; peak++)
    for (int k = 0; k < 9; k++)
      is_beside[cell_at(map, peak->row + k / 3 - 1, peak->bin + k % 3 - 1)] = 1;
  int found = 0;
  for (int i = 0; i < searched->cells; i++) {
    size_t cell = searched->above[i];
    if (is_beside[cell]) continue;
    int row = cell / map->samples, bin = cell % map->samples;
    int is_strong = map->power[cell] > w->limits->strong * noise_in(map, row, bin);
    if (row == map->skipped || !is_strong) continue;
    cover c = cover_of(w, -1, row, bin);
    if (c.most > w->limits->hiding * sqrtf(map->power[cell]))
      found += examine(w, -1, row, bin, c, out + found);
  }
  return found;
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

/* Makes w->reached. Without the memory for it, every peak is looked at. */
static void find_reaches(workspace *w) {
  const cell_map *map = w->map;
  size_t rows = tiles_along(map->chirps), bins = tiles_along(map->samples);
  size_t words = rows * bins * words_a_tile(w);
  w->reached = calloc(words * sizeof(uint64_t) + (rows + bins) * sizeof(float), 1);
  if (!w->reached) return;
  float quietest = map->means[0];
  for (size_t cell = 0; cell < (size_t)map->chirps * map->samples; cell++)
    quietest = map->means[cell] < quietest ? map->means[cell] : quietest;
  float least = NEGLIGIBLE_SKIRT * sqrt(map->noise_unit * expf(quietest));
  float *slow = (float *)(w->reached + words), *fast = slow + rows;
  for (int peak = 0; peak < w->count; peak++) {
    const skirt *own = w->skirts + peak;
    tile_tops(own->slow, map->chirps, slow);
    tile_tops(own->fast, map->samples, fast);
    for (size_t row = 0; row < rows; row++)
      for (size_t bin = 0; bin < bins; bin++)
        if (own->amplitude * slow[row] * fast[bin] > least)
          tile_of(w, row * TILE, bin * TILE)[peak / 64] |= (uint64_t)1 << peak % 64;
  }
}

int cadmm_surroundings(const searched_map *searched, const placed_cell *peaks, int count, int kinds,
                       examined_cell *out) {
  const cell_map *map = &searched->map;
  size_t rests = 2 * CROSS * (size_t)map->channels;
  size_t marks = kinds & OTHER_CELLS ? (size_t)map->chirps * map->samples : 0;
  skirt *skirts = calloc(count * sizeof(skirt) + rests * sizeof(float) + marks, 1);
  if (!skirts) return -1;
  workspace w = {map, &searched->limits, peaks, count, skirts, (float *)(skirts + count), NULL};
  for (int i = 0; i < count; i++)
    skirts[i] = (skirt){spread_from(&w.limits->slow, peaks[i].row, peaks[i].offsets[0]),
                        spread_from(&w.limits->fast, peaks[i].bin, peaks[i].offsets[1]),
                        sqrtf(power_in(map, peaks[i].row, peaks[i].bin))};
  if (count > FEW_PEAKS) find_reaches(&w);
  int found = kinds & PULLED_PEAKS ? examine_pulled_peaks(&w, out) : 0;
  if (kinds & OTHER_CELLS)
    found += examine_other_cells(&w, searched, (uint8_t *)(w.rests + rests), out + found);
  free(w.reached);
  free(skirts);
  return found;
}

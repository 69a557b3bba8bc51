/* All the cells of a frame's points in one call: its peaks, each at its own place, with the targets
 * that they hide and without bare skirts. It follows ../cleaners/neighbours.py step by step. */

#include <stdlib.h>
#include <string.h>

#include "surroundings.h"
#include "wavefronts.h"

/* ../cleaners/neighbours.py has the values. */
typedef struct {
  cell_correction correction;
  shadow_limits shadows;
  int32_t leakage_bins, still_reach_bins;
  float farthest_peak_bins, least_outside, skirt_margin;
  float most_noise;  /* outside a bare skirt's shadow, over that of one channel */
  float turn_spread; /* the standard deviation of the channels' turns */
} neighbours_settings;

typedef struct {
  searched_map searched;
  const neighbours_settings *settings;
  cell_table out; /* with room for all cells that pass the threshold */
} neighbours_job;

/* A key for sorting cells by range and then by speed, and what it belongs to. */
typedef struct {
  int64_t key;
  int32_t index;
} ranked;

/* Each array has room for all cells that pass the threshold. */
typedef struct {
  const neighbours_job *job;
  const cell_map *map;
  int variant;
  int peaks, hidden;     /* `found` has the peaks first, and then the hidden targets */
  placed_cell *found;
  examined_cell *around;
  ranked *order;
  cell_table cells;      /* those that were found */
  cell_table trials;     /* cells whose shadow is to be taken out */
  float *shadows;        /* [channels][2] for each trial */
  int32_t *entries;      /* of `around`, for each trial */
  uint8_t *is_wave;      /* for each trial */
  uint8_t *is_bare;      /* for each of the cells, 0 at first */
} workspace;

static int by_key(const void *a, const void *b) {
  int64_t first = ((const ranked *)a)->key, second = ((const ranked *)b)->key;
  return (first > second) - (first < second);
}

static ranked rank_of(const cell_map *map, int row, int bin, int index) {
  return (ranked){(int64_t)bin * map->chirps + row, index};
}

/* `RangeDopplerMap.offsets`. */
static placed_cell placed(const workspace *w, int row, int bin) {
  const cell_map *map = w->map;
  double noise = noise_in(map, row, bin), sizes[2][3];
  for (int step = -1; step <= 1; step++) {
    sizes[0][step + 1] = sqrt(fmax(power_in(map, row + step, bin) - noise, 0));
    sizes[1][step + 1] = sqrt(fmax(power_in(map, row, bin + step) - noise, 0));
  }
  int is_bent = map->skipped >= 0 && abs(row - map->skipped) <= w->job->settings->still_reach_bins;
  return (placed_cell){row, bin, {is_bent ? 0 : peak_offset(sizes[0][0], sizes[0][1], sizes[0][2]),
                                  peak_offset(sizes[1][0], sizes[1][1], sizes[1][2])}};
}

/* `flat` has room for their indices. */
static void find_peaks(workspace *w, int64_t *flat) {
  const cell_map *map = w->map;
  const searched_map *searched = &w->job->searched;
  w->peaks = (int)cadmm_peaks_among(map->power, map->chirps, map->samples, map->skipped,
                                    searched->above, searched->cells, flat);
  for (int i = 0; i < w->peaks; i++)
    w->found[i] = placed(w, flat[i] / map->samples, flat[i] % map->samples);
}

/* Whether a cell holds the peak of a point target from another direction than its skirt's. */
static int is_clear(const workspace *w, const examined_cell *e) {
  const neighbours_settings *s = w->job->settings;
  const cell_map *map = w->map;
  double own_size = fmax(sqrt(power_in(map, e->cell.row, e->cell.bin)) - e->skirt, 0);
  double threshold = w->job->searched.limits.threshold / map->channels;
  return e->is_point && fabs(e->cell.offsets[0]) < s->farthest_peak_bins &&
         fabs(e->cell.offsets[1]) < s->farthest_peak_bins &&
         e->energy > s->least_outside * own_size * own_size &&
         e->energy > threshold * noise_in(map, e->cell.row, e->cell.bin);
}

static int are_touching(int a, int b, int length) {
  int apart = abs(a - b);
  return apart <= 1 || apart == length - 1;
}

/* Of two cells that are equally strong, the later counts as the stronger. */
static int touches_stronger(const workspace *w, int count, int own) {
  const examined_cell *a = w->around + own;
  for (const examined_cell *b = w->around; b < w->around + count; b++)
    if (are_touching(a->cell.bin, b->cell.bin, w->map->samples) &&
        are_touching(a->cell.row, b->cell.row, w->map->chirps) &&
        (b->energy > a->energy || (b->energy == a->energy && b > a)))
      return 1;
  return 0;
}

static void add_trial(workspace *w, int entry) {
  const examined_cell *e = w->around + entry;
  const placed_cell *source = w->found + e->source;
  const float *values = values_in(w->map, source->row, source->bin);
  float *shadow = w->shadows + 2 * (size_t)w->trials.count * w->map->channels;
  for (int m = 0; m < w->map->channels; m++, values += 2 * (size_t)w->map->plane)
    shadow[2 * m] = values[0], shadow[2 * m + 1] = values[1];
  w->entries[w->trials.count] = entry;
  put_cell(w->map, e->cell, &w->trials, w->trials.count++);
}

/* Returns -1 if memory ran out. */
static int run_trials(const workspace *w) {
  const neighbours_settings *s = w->job->settings;
  separate_job job = {w->trials, s->correction, s->shadows, 1, w->shadows, NULL, w->is_wave};
  return w->trials.count ? cadmm_separate(&job, w->variant) : 0;
}

static void copy_cell(const cell_table *from, size_t i, const cell_table *to, size_t j) {
  memcpy(snapshot_of(to, j), snapshot_of(from, i), 2 * from->channels * sizeof(float));
  to->noise[j] = from->noise[i];
  to->extra_noise[j] = from->extra_noise[i];
  to->fine_range_bin[j] = from->fine_range_bin[i];
  to->doppler[j] = from->doppler[i];
  to->range_bin[j] = from->range_bin[i];
  to->doppler_bin[j] = from->doppler_bin[i];
}

/* Adds the targets in cells that are no peaks. Returns -1 if memory ran out. */
static int find_hidden_targets(workspace *w) {
  int count = cadmm_surroundings(&w->job->searched, w->found, w->peaks, OTHER_CELLS, w->around);
  int clear = 0;
  for (int i = 0; i < count; i++)
    if (w->around[i].cell.bin >= w->job->settings->leakage_bins && is_clear(w, w->around + i))
      w->around[clear++] = w->around[i];
  for (int i = 0; i < clear; i++)
    if (!touches_stronger(w, clear, i)) add_trial(w, i);
  if (count < 0 || run_trials(w) < 0) return -1;
  for (int i = 0; i < w->trials.count; i++) {
    if (!w->is_wave[i]) continue;
    w->found[w->peaks + w->hidden] = w->around[w->entries[i]].cell;
    copy_cell(&w->trials, i, &w->cells, w->peaks + w->hidden++);
  }
  return 0;
}

/* Whether a skirt gets a correction for the transmitters' turns that is too far from its own. */
static int is_bent(const workspace *w, const examined_cell *e) {
  double turns_apart = (double)(w->found[e->source].row - e->cell.row) / w->map->chirps;
  double error = e->skirt * TURN_RADIANS * turns_apart * w->job->settings->turn_spread;
  return error * error > noise_in(w->map, e->cell.row, e->cell.bin);
}

static void take_out_bent_skirts(const workspace *w) {
  for (int i = 0; i < w->trials.count; i++) {
    const examined_cell *e = w->around + w->entries[i];
    float *alone = snapshot_of(&w->trials, i), *snapshot = snapshot_of(&w->cells, e->own);
    double change = 0;
    for (int k = 0; k < 2 * w->map->channels; k++)
      change += (double)(alone[k] - snapshot[k]) * (alone[k] - snapshot[k]);
    if (sqrt(change) < w->job->settings->skirt_margin * e->skirt)
      memcpy(snapshot, alone, 2 * w->map->channels * sizeof(float));
  }
}

/* Writes the peaks' cells, and marks the bare skirts. Returns -1 if memory ran out. */
static int settle_peaks(workspace *w) {
  int all = w->peaks + w->hidden;
  int count = cadmm_surroundings(&w->job->searched, w->found, all, PULLED_PEAKS, w->around);
  w->trials.count = 0;
  for (int i = 0; i < count && w->around[i].own < w->peaks; i++) {
    const examined_cell *e = w->around + i;
    double noise = noise_in(w->map, e->cell.row, e->cell.bin) / w->map->channels;
    w->is_bare[e->own] = !e->exceeds && e->energy < w->job->settings->most_noise * noise;
    if (!is_clear(w, e)) continue;
    /* A peak that a skirt has pulled goes to the place of what it holds outside that skirt. */
    w->found[e->own] = e->cell;
    if (is_bent(w, e)) add_trial(w, i);
  }
  for (int i = 0; i < w->peaks; i++) put_cell(w->map, w->found[i], &w->cells, i);
  if (count < 0 || run_trials(w) < 0) return -1;
  take_out_bent_skirts(w);
  return 0;
}

static int write_in_order(const workspace *w) {
  int count = 0;
  for (int i = 0; i < w->peaks + w->hidden; i++)
    if (!w->is_bare[i]) w->order[count++] = rank_of(w->map, w->found[i].row, w->found[i].bin, i);
  qsort(w->order, count, sizeof *w->order, by_key);
  for (int i = 0; i < count; i++) copy_cell(&w->cells, w->order[i].index, &w->job->out, i);
  return count;
}

/* The next part of a block of memory. Every size is a multiple of that of the following types. */
static void *take(char **memory, size_t count, size_t size) {
  *memory += count * size;
  return *memory - count * size;
}

static size_t table_bytes(int channels) {
  return 6 * sizeof(double) + 2 * channels * sizeof(float);
}

static cell_table empty_table(char **memory, size_t room, const cell_map *map) {
  double *numbers = take(memory, 4 * room, sizeof(double));
  int64_t *bins = take(memory, 2 * room, sizeof(int64_t));
  float *snapshots = take(memory, 2 * room * map->channels, sizeof(float));
  return (cell_table){0, map->channels, map->chirps, snapshots, numbers, numbers + room,
                      numbers + 2 * room, numbers + 3 * room, bins, bins + room};
}

/* Returns the number of cells, or -1 if memory ran out. At least one must pass the threshold. */
EXPORT int cadmm_peaks_and_neighbours(const neighbours_job *job, int variant) {
  const cell_map *map = &job->searched.map;
  size_t room = job->searched.cells, shadow_bytes = 2 * map->channels * sizeof(float);
  size_t bytes = sizeof(int64_t) + sizeof(placed_cell) + sizeof(examined_cell) + sizeof(ranked) +
                 2 * table_bytes(map->channels) + shadow_bytes + sizeof(int32_t) + 2;
  char *memory = malloc(room * bytes), *rest = memory;
  if (!memory) return -1;
  workspace w = {.job = job, .map = map, .variant = variant};
  int64_t *flat = take(&rest, room, sizeof(int64_t));
  w.found = take(&rest, room, sizeof(placed_cell));
  w.around = take(&rest, room, sizeof(examined_cell));
  w.order = take(&rest, room, sizeof(ranked));
  w.cells = empty_table(&rest, room, map);
  w.trials = empty_table(&rest, room, map);
  w.shadows = take(&rest, room, shadow_bytes);
  w.entries = take(&rest, room, sizeof(int32_t));
  w.is_wave = take(&rest, room, 1);
  w.is_bare = memset(take(&rest, room, 1), 0, room);

  find_peaks(&w, flat);
  int has_failed = w.peaks && (find_hidden_targets(&w) < 0 || settle_peaks(&w) < 0);
  int count = has_failed ? -1 : write_in_order(&w);
  free(memory);
  return count;
}

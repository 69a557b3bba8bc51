/* Takes the skirts of other cells' targets out of each cell's list. It follows `drop_skirts` of
 * ../skirts.py, which has the values of the limits. */

#include <stdlib.h>

#include "targets.h"

typedef struct {
  spread_table slow, fast; /* along Doppler, and along the range */
  const float *envelope;   /* [samples / 2 + 1], the most of both from so many range bins on */
  float amplitude_deviations, direction_deviations, widest_beamwidths;
  float reduction[4]; /* [2][2], from sines to the frequencies of the array's coarsest lattice */
  float metric[4];    /* [2][2], which measures those in beamwidths */
} skirt_settings;

typedef struct {
  cell_table cells; /* which come by range */
  target_table targets;
  const skirt_settings *settings;
  const uint8_t *is_spared; /* [cells], whose lists stay as they are */
} drop_job;

/* What a cell's targets can spread into the others. */
typedef struct {
  const float *slow, *fast; /* by row and by bin */
  float size;               /* of the strongest */
  int32_t row;
  uint32_t skirts; /* a bit for each of its own targets that is a skirt */
} source;

static double beamwidths_between(const skirt_settings *s, const double a[2], const double b[2]) {
  double steps[2];
  for (int i = 0; i < 2; i++) {
    steps[i] = s->reduction[2 * i] * (a[0] - b[0]) + s->reduction[2 * i + 1] * (a[1] - b[1]);
    steps[i] -= floor(steps[i] + 0.5);
  }
  return sqrt(s->metric[0] * steps[0] * steps[0] + 2 * s->metric[1] * steps[0] * steps[1] +
              s->metric[3] * steps[1] * steps[1]);
}

static int have_same_direction(const drop_job *job, int cell, int slot, int other, int other_slot) {
  const skirt_settings *s = job->settings;
  double own[2], inwards[2], theirs[2];
  find_sines(&job->targets, cell, slot, 0, own);
  find_sines(&job->targets, other, other_slot, 0, theirs);
  double apart = beamwidths_between(s, theirs, own);
  if (!(apart < s->widest_beamwidths)) return 0;
  find_sines(&job->targets, cell, slot, 1, inwards);
  return apart < s->direction_deviations * beamwidths_between(s, inwards, own);
}

/* A bit for each of the cell's targets that is a skirt of the other's, which has this share. */
static uint32_t skirts_of(const drop_job *job, int cell, int other, double share) {
  const target_table *t = &job->targets;
  double noise = sqrt(job->cells.noise[cell] / job->cells.channels);
  noise *= job->settings->amplitude_deviations;
  uint32_t skirts = 0;
  for (int other_slot = 0; other_slot < t->count[other]; other_slot++) {
    double size = size_of(t, other, other_slot), skirt = share * size;
    double most = fmin(skirt + fmin(noise, skirt), size);
    for (int slot = 0; slot < t->count[cell]; slot++)
      if (size_of(t, cell, slot) <= most && have_same_direction(job, cell, slot, other, other_slot))
        skirts |= 1u << slot;
  }
  return skirts;
}

/* Looks to either side along the range, as far as the strongest target of the frame could reach. */
static void find_skirts(const drop_job *job, source *sources, float strongest, int cell) {
  int count = job->cells.count, samples = job->settings->fast.length;
  int row = sources[cell].row, bin = (int)job->cells.range_bin[cell];
  /* Noise may double a skirt, so one of half the weakest target's amplitude counts. */
  float least = (float)size_of(&job->targets, cell, job->targets.count[cell] - 1) / 2;
  for (int side = -1; side <= 1; side += 2)
    for (int step = 1; step < count; step++) {
      int other = wrapped(cell + side * step, count);
      int apart = wrapped(side * ((int)job->cells.range_bin[other] - bin), samples);
      if (2 * apart > samples || strongest * job->settings->envelope[apart] < least) break;
      float share = sources[other].slow[row] * sources[other].fast[bin];
      if (share * sources[other].size >= least)
        sources[cell].skirts |= skirts_of(job, cell, other, share);
    }
}

/* The cell keeps its first target if all are skirts. */
static void remove_skirts(const target_table *t, size_t cell, uint32_t skirts) {
  int count = t->count[cell], kept = 0;
  if (skirts == (1u << count) - 1) skirts &= ~1u;
  float *figures[] = {t->amplitude, t->amplitude + 1, t->angle_deg, t->angle_std_deg,
                      t->elevation_deg, t->elevation_std_deg};
  for (int f = 0; f < 6 && figures[f]; f++) {
    size_t step = f < 2 ? 2 : 1;
    float *values = figures[f] + step * cell * t->slots;
    kept = 0;
    for (int slot = 0; slot < count; slot++)
      if (!(skirts >> slot & 1)) values[step * kept++] = values[step * slot];
    for (int slot = kept; slot < count; slot++) values[step * slot] = NAN;
  }
  t->count[cell] = kept;
}

static double within_its_bin(double offset) { return fmin(fmax(offset, -0.5), 0.5); }

/* Returns -1 if memory ran out. */
EXPORT int cadmm_drop_skirts(const drop_job *job) {
  const cell_table *cells = &job->cells;
  source *sources = malloc(cells->count * sizeof *sources);
  if (!sources) return -1;
  float strongest = 0;
  for (int i = 0; i < cells->count; i++) {
    int row = row_of(cells->doppler_bin[i], cells->chirps), bin = (int)cells->range_bin[i];
    sources[i] = (source){
        .slow = spread_from(&job->settings->slow, row, within_its_bin(doppler_offset_of(cells, i))),
        .fast = spread_from(&job->settings->fast, bin, within_its_bin(range_offset_of(cells, i))),
        .size = job->targets.count[i] ? (float)size_of(&job->targets, i, 0) : 0,
        .row = row,
    };
    strongest = fmaxf(strongest, sources[i].size);
  }
  for (int i = 0; i < cells->count; i++)
    if (job->targets.count[i] > 1 && !job->is_spared[i]) find_skirts(job, sources, strongest, i);
  for (int i = 0; i < cells->count; i++)
    if (sources[i].skirts) remove_skirts(&job->targets, i, sources[i].skirts);
  free(sources);
  return 0;
}

/* What Python calls for snapshots: batches spread over threads. */

#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#define CADMM_AXES 2 /* whose memory holds a linear array's too */
#include "../portable/cadmm.h"
#include "../portable/jobs.inc"
#include "host.h"

#define ROWS_A_THREAD 16

/* The build compiles cadmm.c once for each instruction set and number of axes, with these names. */
#define DECLARE_ONE(name)                           \
  __typeof__(cadmm_prepare) cadmm_prepare_##name;   \
  __typeof__(cadmm_spectrum) cadmm_spectrum_##name; \
  __typeof__(cadmm_estimate_jobs) cadmm_estimate_jobs_##name;
#define DECLARE(set) DECLARE_ONE(set##_1) DECLARE_ONE(set##_2)
#define FUNCTIONS(name) \
  {cadmm_prepare_##name, cadmm_spectrum_##name, cadmm_estimate_jobs_##name}
#define VARIANT(set) {FUNCTIONS(set##_1), FUNCTIONS(set##_2)},

typedef struct {
  __typeof__(cadmm_prepare) *prepare;
  __typeof__(cadmm_spectrum) *spectrum;
  __typeof__(cadmm_estimate_jobs) *estimate;
} functions;

EACH_VARIANT(DECLARE)
static const functions variants[][2] = {EACH_VARIANT(VARIANT)};

typedef struct {
  const functions *code;
  const cadmm_plan *plan;
  cadmm_model model;
} engine;

/* Per-row options and results. The result arrays are [rows] or [rows][K], NaN beyond the count. */
typedef struct {
  const float *thresholds;
  const int32_t *known_count; /* or NULL */
  const float *known_noise;   /* or NULL */
  const int32_t *min_count;   /* or NULL */
  const float *array_error;   /* or NULL */
  const int32_t *effort;
  float *angle_deg, *amplitude;
  int32_t *count;
  uint8_t *valid, *saturated;
  float *angle_std_deg, *noise_variance, *unexplained;
  float *elevation_deg, *elevation_std_deg; /* or NULL */
  /* Or NULL: [rows][M], and for each number of other channels, their thresholds and max_targets. */
  const uint8_t *missing;
  const float *gap_thresholds;
  const int32_t *gap_max_targets;
} row_arrays;

typedef struct {
  const engine *engine;
  const float *iq;
  size_t rows, rows_a_turn;
  float *spectrum; /* one of these two, or both */
  const row_arrays *targets;
  atomic_size_t next;
} batch;

EXPORT size_t cadmm_engine_bytes(const cadmm_model *model) {
  return sizeof(engine) + CADMM_PLAN_BYTES(model->channels, model->grid_size, model->layers);
}

/* Prepares the widest variant, up to `widest`, that can run the model. Returns its index, or -1. */
EXPORT int cadmm_open(engine *e, const cadmm_model *model, int widest) {
  for (int index = widest; index >= 0; index--) {
    *e = (engine){&variants[index][model->basis != NULL], NULL, *model};
    e->plan = e->code->prepare(model, e + 1, cadmm_engine_bytes(model) - sizeof *e);
    if (e->plan) return index;
  }
  return -1;
}

static void write_row(const engine *e, const cadmm_targets *found, const row_arrays *out,
                      size_t row) {
  out->count[row] = found->count;
  out->valid[row] = (uint8_t)found->valid;
  out->saturated[row] = (uint8_t)found->saturated;
  out->noise_variance[row] = found->valid ? found->noise_variance : NAN;
  out->unexplained[row] = found->valid ? found->unexplained : NAN;
  for (int k = 0; k < e->model.max_targets; k++) {
    size_t at = row * e->model.max_targets + k;
    int used = k < found->count;
    out->angle_deg[at] = used ? found->angle_deg[k] : NAN;
    out->angle_std_deg[at] = used ? found->angle_std_deg[k] : NAN;
    out->amplitude[2 * at] = used ? found->amplitude[k][0] : NAN;
    out->amplitude[2 * at + 1] = used ? found->amplitude[k][1] : NAN;
    if (!out->elevation_deg) continue;
    out->elevation_deg[at] = used ? found->elevation_deg[k] : NAN;
    out->elevation_std_deg[at] = used ? found->elevation_std_deg[k] : NAN;
  }
}

/* Tells the job which channels its row lacks, if any. */
static void mark_gaps(const cadmm_model *model, const row_arrays *rows, size_t row,
                      cadmm_job *job) {
  const uint8_t *missing = rows->missing + row * model->channels;
  int present = 0;
  for (int m = 0; m < model->channels; m++) present += !missing[m];
  if (present == model->channels) return;
  job->gaps = (cadmm_gaps){missing, rows->gap_max_targets[present]};
  job->options.thresholds = rows->gap_thresholds + present * (model->max_targets + 1);
}

static void run_rows(const batch *b, void *scratch, size_t first, int number) {
  const engine *e = b->engine;
  const row_arrays *out = b->targets;
  cadmm_job jobs[CADMM_ROWS];
  cadmm_targets found[CADMM_ROWS];
  for (int i = 0; i < number; i++) {
    size_t row = first + i;
    const float *iq = b->iq + 2 * row * e->model.channels;
    float *spectrum = b->spectrum ? b->spectrum + 2 * row * e->model.grid_size : NULL;
    if (!out) {
      e->code->spectrum(e->plan, scratch, iq, spectrum);
      continue;
    }
    cadmm_options options = {out->thresholds, out->known_count ? out->known_count[row] : -1,
                             out->known_noise ? out->known_noise[row] : 0};
    cadmm_policy policy = {out->min_count ? out->min_count[row] : 0,
                           out->array_error ? out->array_error[row] : 0, out->effort[row]};
    jobs[i] = (cadmm_job){iq, options, policy, found + i, spectrum, {NULL, 0}};
    if (out->missing) mark_gaps(&e->model, out, row, jobs + i);
  }
  if (!out || number < 1) return;
  e->code->estimate(e->plan, scratch, jobs, number);
  for (int i = 0; i < number; i++) write_row(e, found + i, out, first + i);
}

/* For the estimates of so many rows at once, from 1. */
static size_t scratch_bytes(const cadmm_model *model, size_t rows) {
  return CADMM_SCRATCH_BYTES(model->channels, model->grid_size, model->max_targets) +
         (rows - 1) * CADMM_ROW_BYTES(model->channels);
}

static void work(void *argument) {
  batch *b = argument;
  const cadmm_model *model = &b->engine->model;
  size_t turn = b->rows_a_turn;
  size_t bytes = scratch_bytes(model, b->targets ? turn : 1);
  if (b->targets && b->targets->missing)
    bytes += turn * CADMM_GAP_BYTES(model->channels, model->grid_size);
  void *scratch = malloc(bytes);
  if (!scratch) return;
  for (size_t first; (first = atomic_fetch_add(&b->next, turn)) < b->rows;)
    run_rows(b, scratch, first, (int)(b->rows - first < turn ? b->rows - first : turn));
  free(scratch);
}

/* Writes spectra, estimates, or both. Returns 0 if memory ran out. */
EXPORT int cadmm_run(const engine *e, const float *iq, size_t rows, float *spectrum,
                     const row_arrays *targets, int threads) {
  /* A thread takes as long to start as some tens of rows of a small array do. */
  size_t useful = rows / (e->model.channels < 16 ? 8 * ROWS_A_THREAD : ROWS_A_THREAD);
  if (useful < (size_t)threads) threads = (int)useful;
  size_t turn = threads > 1 ? rows / threads / 2 : rows + !rows;
  batch b = {e, iq, rows, turn < CADMM_ROWS ? turn : CADMM_ROWS, spectrum, targets, 0};
  run_on_threads(work, &b, threads);
  return atomic_load(&b.next) >= rows;
}

int cadmm_residuals(const void *of_engine, const float *thresholds, const float *iq,
                    const int32_t *counts, int rows, float *unexplained) {
  const engine *e = of_engine;
  const cadmm_model *model = &e->model;
  cadmm_job jobs[CADMM_ROWS];
  cadmm_targets found[CADMM_ROWS];
  void *scratch = malloc(scratch_bytes(model, rows < CADMM_ROWS ? rows + !rows : CADMM_ROWS));
  if (!scratch) return 0;
  for (int first = 0; first < rows; first += CADMM_ROWS) {
    int number = rows - first < CADMM_ROWS ? rows - first : CADMM_ROWS;
    for (int i = 0; i < number; i++)
      jobs[i] = (cadmm_job){.iq = iq + 2 * (size_t)(first + i) * model->channels,
                            .options = {thresholds, counts[first + i], 0},
                            .targets = found + i};
    e->code->estimate(e->plan, scratch, jobs, number);
    for (int i = 0; i < number; i++) unexplained[first + i] = found[i].unexplained;
  }
  free(scratch);
  return 1;
}

/* What Python calls for snapshots: batches spread over threads. */

#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#define CADMM_AXES 2 /* whose memory holds a linear array's too */
#include "../portable/cadmm.h"
#include "host.h"

#define ROWS_A_TURN 16

typedef void estimate_function(const cadmm_plan *, void *, const float *, const cadmm_options *,
                               const cadmm_policy *, cadmm_targets *, float *spectrum);

/* The build compiles cadmm.c once for each instruction set and number of axes, with these names. */
#define DECLARE_ONE(name)                           \
  __typeof__(cadmm_prepare) cadmm_prepare_##name;   \
  __typeof__(cadmm_spectrum) cadmm_spectrum_##name; \
  estimate_function cadmm_estimate_and_spectrum_##name;
#define DECLARE(set) DECLARE_ONE(set##_1) DECLARE_ONE(set##_2)
#define FUNCTIONS(name) \
  {cadmm_prepare_##name, cadmm_spectrum_##name, cadmm_estimate_and_spectrum_##name}
#define VARIANT(set) {FUNCTIONS(set##_1), FUNCTIONS(set##_2)},

typedef struct {
  __typeof__(cadmm_prepare) *prepare;
  __typeof__(cadmm_spectrum) *spectrum;
  estimate_function *estimate;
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
} row_arrays;

typedef struct {
  const engine *engine;
  const float *iq;
  size_t rows;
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

static void estimate_row(const engine *e, void *scratch, const float *iq, const row_arrays *out,
                         size_t row, float *spectrum) {
  cadmm_options options = {out->thresholds, out->known_count ? out->known_count[row] : -1,
                           out->known_noise ? out->known_noise[row] : 0};
  cadmm_policy policy = {out->min_count ? out->min_count[row] : 0,
                         out->array_error ? out->array_error[row] : 0, out->effort[row]};
  cadmm_targets found;
  e->code->estimate(e->plan, scratch, iq, &options, &policy, &found, spectrum);
  out->count[row] = found.count;
  out->valid[row] = (uint8_t)found.valid;
  out->saturated[row] = (uint8_t)found.saturated;
  out->noise_variance[row] = found.valid ? found.noise_variance : NAN;
  out->unexplained[row] = found.valid ? found.unexplained : NAN;
  for (int k = 0; k < e->model.max_targets; k++) {
    size_t at = row * e->model.max_targets + k;
    int used = k < found.count;
    out->angle_deg[at] = used ? found.angle_deg[k] : NAN;
    out->angle_std_deg[at] = used ? found.angle_std_deg[k] : NAN;
    out->amplitude[2 * at] = used ? found.amplitude[k][0] : NAN;
    out->amplitude[2 * at + 1] = used ? found.amplitude[k][1] : NAN;
    if (!out->elevation_deg) continue;
    out->elevation_deg[at] = used ? found.elevation_deg[k] : NAN;
    out->elevation_std_deg[at] = used ? found.elevation_std_deg[k] : NAN;
  }
}

static void work(void *argument) {
  batch *b = argument;
  const engine *e = b->engine;
  const cadmm_model *model = &e->model;
  void *scratch =
      malloc(CADMM_SCRATCH_BYTES(model->channels, model->grid_size, model->max_targets));
  if (!scratch) return;
  for (size_t first; (first = atomic_fetch_add(&b->next, ROWS_A_TURN)) < b->rows;) {
    for (size_t row = first; row < first + ROWS_A_TURN && row < b->rows; row++) {
      const float *iq = b->iq + 2 * row * model->channels;
      float *spectrum = b->spectrum ? b->spectrum + 2 * row * model->grid_size : NULL;
      if (b->targets) estimate_row(e, scratch, iq, b->targets, row, spectrum);
      else e->code->spectrum(e->plan, scratch, iq, spectrum);
    }
  }
  free(scratch);
}

/* Writes spectra, estimates, or both. Returns 0 if memory ran out. */
EXPORT int cadmm_run(const engine *e, const float *iq, size_t rows, float *spectrum,
                     const row_arrays *targets, int threads) {
  batch b = {e, iq, rows, spectrum, targets, 0};
  /* A thread takes as long to start as some ten rows of a small array do. */
  size_t turns = rows / (e->model.channels < 16 ? 4 * ROWS_A_TURN : ROWS_A_TURN);
  run_on_threads(work, &b, turns < (size_t)threads ? (int)turns : threads);
  return atomic_load(&b.next) >= rows;
}

/* What Python calls for the general fit: blocks of snapshots spread over threads. */

#include <stdatomic.h>
#include <stdlib.h>

#include "../general/general.h"
#include "host.h"

/* The build compiles general.c once for each instruction set and number of axes. */
#define DECLARE(set) extern const general_code general_variant_##set##_1, general_variant_##set##_2;
#define VARIANT(set) {&general_variant_##set##_1, &general_variant_##set##_2},

EACH_VARIANT(DECLARE)
static const general_code *const variants[][2] = {EACH_VARIANT(VARIANT)};

typedef struct {
  const general_code *code; /* its plan follows */
} engine;

typedef struct {
  const engine *engine;
  const general_job *job;
  size_t blocks;
  atomic_size_t next;
} batch;

EXPORT size_t cadmm_general_bytes(const general_model *model, int variant) {
  return sizeof(engine) + variants[variant][model->dimensions - 1]->plan_bytes(model);
}

EXPORT void cadmm_general_open(engine *e, const general_model *model, int variant) {
  e->code = variants[variant][model->dimensions - 1];
  e->code->prepare(model, e + 1);
}

static void work(void *argument) {
  batch *b = argument;
  const engine *e = b->engine;
  void *scratch = malloc(e->code->scratch_bytes(e + 1, b->job));
  if (!scratch) return;
  for (size_t block; (block = atomic_fetch_add(&b->next, 1)) < b->blocks;)
    e->code->estimate(e + 1, scratch, b->job, block);
  free(scratch);
}

/* Returns 0 if memory ran out. */
EXPORT int cadmm_general_run(const engine *e, const general_job *job, size_t blocks, int threads) {
  batch b = {e, job, blocks, 0};
  /* A thread takes as long to start as a few blocks of a small array do. */
  run_on_threads(work, &b, blocks / 4 < (size_t)threads ? (int)(blocks / 4) : threads);
  return atomic_load(&b.next) >= blocks;
}

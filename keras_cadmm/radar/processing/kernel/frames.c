/* What Python calls for a raw frame: its transforms and its noise floor. */

#include <stdatomic.h>

#include "frame.h"
#include "host/host.h"

#define DECLARE(set) \
  frame_function frame_part_##set; map_function frame_map_##set; \
  floor_function floor_levels_##set; probe_function frame_probe_##set;
#define ENTRY(set) {frame_part_##set, frame_map_##set, floor_levels_##set, frame_probe_##set},
EACH_VARIANT(DECLARE)
static const struct {
  frame_function *transform;
  map_function *map;
  floor_function *floor;
  probe_function *probe;
} variants[] = {EACH_VARIANT(ENTRY)};

typedef struct {
  const frame_job *job;
  frame_function *transform;
  atomic_int next, done;
} progress;

static void work(void *argument) {
  progress *p = argument;
  for (int part; (part = atomic_fetch_add(&p->next, 1)) < p->job->parts;)
    atomic_fetch_add(&p->done, p->transform(p->job, part));
}

/* Variant v has 4 << v lanes. Returns 0 if memory ran out. */
EXPORT int cadmm_transform_frame(const frame_job *job, int variant, int threads) {
  progress p = {job, variants[variant].transform, 0, 0};
  run_on_threads(work, &p, threads < job->parts ? threads : job->parts);
  return atomic_load(&p.done) == job->parts && variants[variant].map(job);
}

EXPORT int cadmm_floor_levels(const floor_job *job, int variant) {
  return variants[variant].floor(job);
}

EXPORT int cadmm_probe_frame(const probe_job *job, int variant) {
  return variants[variant].probe(job);
}

/* What Python calls for a raw frame: its samples from a capture's words, its transforms and its
 * noise floor. */

#include <stdatomic.h>

#include "frame.h"
#include "host.h"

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

typedef int32_t four_words __attribute__((vector_size(16)));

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

/* out[chirp][i] = words[chirp][order[i]], where a row of `out` is `pitch` floats from the last. */
EXPORT void cadmm_arrange_words(const int16_t *restrict words, size_t chirps, size_t length,
                                const int32_t *restrict order, size_t count, float *restrict out,
                                size_t pitch) {
  for (; chirps; chirps--, words += length, out += pitch) {
    size_t i = 0;
    for (; i + 4 <= count; i += 4) {
      const int32_t *at = order + i;
      four_words taken = {words[at[0]], words[at[1]], words[at[2]], words[at[3]]};
      *(four_floats *)(out + i) = __builtin_convertvector(taken, four_floats);
    }
    for (; i < count; i++) out[i] = words[order[i]];
  }
}

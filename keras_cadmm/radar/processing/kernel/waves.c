/* What Python calls for the jobs of waves.h and skirts.h. Variant v has 4 << v lanes. */

#include "waves.h"

#include "skirts.h"

#define DECLARE(set) \
  beams_function fold_beams_##set; pairs_function wave_pairs_##set; \
  crossed_function crossed_paths_##set; bodies_function rigid_bodies_##set; \
  skirts_function gather_skirts_##set;
#define ENTRY(set)                                                              \
  {fold_beams_##set, wave_pairs_##set, crossed_paths_##set, rigid_bodies_##set, \
   gather_skirts_##set},
EACH_VARIANT(DECLARE)
static const struct {
  beams_function *beams;
  pairs_function *pairs;
  crossed_function *crossed;
  bodies_function *bodies;
  skirts_function *skirts;
} variants[] = {EACH_VARIANT(ENTRY)};

EXPORT int cadmm_fold_beams(const beams_job *job, int variant) {
  return variants[variant].beams(job);
}

EXPORT int cadmm_wave_pairs(const pairs_job *job, int variant) {
  return variants[variant].pairs(job);
}

EXPORT int cadmm_crossed_paths(const crossed_job *job, int variant) {
  return variants[variant].crossed(job);
}

EXPORT int cadmm_rigid_bodies(const bodies_job *job, int variant) {
  return variants[variant].bodies(job);
}

EXPORT int cadmm_gather_skirts(const skirts_job *job, int variant) {
  return variants[variant].skirts(job);
}

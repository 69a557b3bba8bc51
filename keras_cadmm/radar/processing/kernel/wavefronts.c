/* The choice of instruction set for the jobs of wavefronts.h. Variant v has 4 << v lanes. */

#include "wavefronts.h"

#define DECLARE(set) flatten_function flatten_cells_##set; separate_function separate_cells_##set;
#define ENTRY(set) {flatten_cells_##set, separate_cells_##set},
EACH_VARIANT(DECLARE)
static const struct {
  flatten_function *flatten;
  separate_function *separate;
} variants[] = {EACH_VARIANT(ENTRY)};

EXPORT int cadmm_flatten(const flatten_job *job, int variant) {
  return variants[variant].flatten(job);
}

EXPORT int cadmm_separate(const separate_job *job, int variant) {
  return variants[variant].separate(job);
}

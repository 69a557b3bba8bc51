/* A model with the variant of the kernel that runs it. */

#define CADMM_AXES 2 /* whose memory holds a linear array's too */
#include "../portable/cadmm.h"

#define ROWS_A_TURN 16

typedef void estimate_function(const cadmm_plan *, void *, const float *, const cadmm_options *,
                               const cadmm_policy *, cadmm_targets *, float *spectrum);

typedef struct {
  __typeof__(cadmm_prepare) *prepare;
  __typeof__(cadmm_spectrum) *spectrum;
  estimate_function *estimate;
} functions;

typedef struct {
  const functions *code;
  const cadmm_plan *plan;
  cadmm_model model;
} engine;

/* A thread takes as long to start as some ten rows of a small array do. */
static inline int threads_for(const engine *e, size_t rows, int threads) {
  size_t turns = rows / (e->model.channels < 16 ? 4 * ROWS_A_TURN : ROWS_A_TURN);
  return turns < (size_t)threads ? (int)turns : threads;
}

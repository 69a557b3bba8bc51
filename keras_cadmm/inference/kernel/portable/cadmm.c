/* The kernel is one translation unit, so that its stages inline into each other. */

#include "cadmm.h"

#include "jobs.inc"

#include <float.h>
#include <math.h>
#include <string.h>

/* ISO C mode turns off fused multiply-adds, and the kernel is written for them. GCC's expression
 * replacement would undo the interleaving of independent butterflies. With the 16 registers of
 * AVX2, the network gains 5% if the instructions are ordered before they get their registers. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=fast", "no-tree-ter")
#if defined(__AVX2__) && !defined(__AVX512F__)
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif
#endif

#define AXES CADMM_AXES

#include "constants.inc"
#include "vector.inc"

typedef struct {
  const cadmm_plan *plan; /* of the channels that this snapshot has */
  cvec *samples;          /* [M] at unit power; 0 in the padding */
} observed;

#include "state.inc"

#include "butterfly.inc"
#include "fft.inc"
#include "plan.inc"
#include "workspace.inc"
#include "snapshot.inc"
#include "gaps.inc"
#include "reweighted.inc"
#include "network.inc"
#include "measures.inc"
#include "steps.inc"
#include "cholesky.inc"
#include "solve.inc"
#include "fit.inc"
#include "peaks.inc"
#include "criterion.inc"
#include "search.inc"
#include "beam.inc"
#include "widening.inc"
#include "polish.inc"
#include "directions.inc"
#include "targets.inc"
#include "estimate.inc"

/* The fit for any array and any number of snapshots.
 *
 * Its steps, its search and its beam are those of one snapshot on a lattice, from ../portable. This
 * unit gives them another response, data of several columns, and the likelihood of those. Here a
 * fit's residual, gain and worths are in nats. docs/fit.md describes the method.
 */

#include "general.h"

#include <float.h>
#include <math.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("fp-contract=fast")
#endif

#define AXES CADMM_AXES
#define CADMM_ROWS 1 /* the lanes hold columns, so searches gain nothing side by side */

#include "../portable/constants.inc"
#include "../portable/vector.inc"
#include "constants.inc"

typedef struct observed observed;

#include "../portable/state.inc"
#include "response.inc"
#include "workspace.inc"
#include "columns.inc"
#include "likelihood.inc"
#include "../portable/steps.inc"
#include "../portable/cholesky.inc"
#include "evaluate.inc"
#include "scan.inc"
#include "criterion.inc"
#include "../portable/search.inc"
#include "../portable/beam.inc"
#include "report.inc"
#include "estimate.inc"

const general_code general_variant = {plan_bytes, prepare, scratch_bytes, estimate};

/* What the host's files share: exports, threads, the choice of instruction set, and helpers. */

#pragma once

#include <stdint.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#ifdef __x86_64__
#define EACH_VARIANT(APPLY) APPLY(baseline) APPLY(avx2) APPLY(avx512)
#else
#define EACH_VARIANT(APPLY) APPLY(baseline)
#endif

typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));

static inline int wrapped(int place, int length) {
  return place < 0 ? place + length : place >= length ? place - length : place;
}

/* Calls work(argument) on up to `threads` threads, the caller's among them, and waits for all. */
void run_on_threads(void (*work)(void *), void *argument, int threads);

/* What `counts` [rows] waves leave unexplained of each of the snapshots `iq`, by the fit of an
 * engine of batch.c. Returns 0 if memory ran out. */
int cadmm_residuals(const void *engine, const float *thresholds, const float *iq,
                    const int32_t *counts, int rows, float *unexplained);

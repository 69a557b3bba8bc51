/* Many snapshots in one call, for the package's own host. This is not part of cadmm.h's promise. */

/* The most snapshots of one call. Each beyond the first needs CADMM_ROW_BYTES more of scratch. */
#define CADMM_ROWS 64
#define CADMM_ROW_BYTES(M) (24576 + 16 * (size_t)(M))

/* The channels that a snapshot of a linear array lacks. No two channels may share a position. Such
 * a job has no spectrum, and needs CADMM_GAP_BYTES more of scratch. The thresholds in its options
 * are those for its number of channels, if they were spread as widely as the whole array's. */
#define CADMM_GAP_BYTES(M, N) (CADMM_PLAN_BYTES(M, N, 0) + 20 * (size_t)(M) + 512)
typedef struct {
  const uint8_t *missing; /* [M], or NULL if it lacks none */
  int32_t max_targets;    /* of the other channels; 0 if they are too few */
} cadmm_gaps;

/* The arguments of cadmm_estimate_with. Unless it is NULL, `spectrum` gets the one that starts the
 * fit, in the input's units. */
typedef struct {
  const float *iq;
  cadmm_options options;
  cadmm_policy policy;
  cadmm_targets *targets;
  float *spectrum;
  cadmm_gaps gaps;
} cadmm_job;

void cadmm_estimate_jobs(const cadmm_plan *plan, void *scratch, const cadmm_job *jobs, int number);

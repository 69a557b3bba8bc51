/* Many snapshots in one call, for the package's own host. This is not part of cadmm.h's promise. */

/* The most snapshots of one call. Each beyond the first needs CADMM_ROW_BYTES more of scratch. */
#define CADMM_ROWS 64
#define CADMM_ROW_BYTES(M) (24576 + 16 * (size_t)(M))

/* The arguments of cadmm_estimate_with. Unless it is NULL, `spectrum` gets the one that starts the
 * fit, in the input's units. */
typedef struct {
  const float *iq;
  cadmm_options options;
  cadmm_policy policy;
  cadmm_targets *targets;
  float *spectrum;
} cadmm_job;

void cadmm_estimate_jobs(const cadmm_plan *plan, void *scratch, const cadmm_job *jobs, int number);

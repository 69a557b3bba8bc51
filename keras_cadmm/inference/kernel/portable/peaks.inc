/* Where targets are proposed: the network's peaks, and the peak of what a fit leaves. */

#define WEAKEST_START 0.045f

INLINE float wrap(float frequency) { return frequency - floorf(frequency + 0.5f); }

/* The strongest peaks of the spectrum in w->state, each at the centroid of its three bins. */
static void start_from_peaks(const cadmm_plan *plan, const workspace *w, fit *f) {
  int size = plan->model.grid_size, most = plan->model.max_targets;
  float *level = w->levels, heights[CADMM_MAX_TARGETS + 1], found[CADMM_MAX_TARGETS + 1];
  for (int i = 0; i < plan->fft.vectors; i++) ((vec *)level)[i] = power(w->state[i]);
  level[-1] = level[size - 1];
  level[size] = level[0];
  f->count = 0;
  for (int n = 0; n < size; n++) {
    if (level[n] <= WEAKEST_START * WEAKEST_START) continue;
    if (level[n] <= level[n - 1] || level[n] < level[n + 1]) continue;
    int unaliased = (2 * n - size) * plan->stride;
    if (unaliased < -size || unaliased >= size) continue;
    float left = sqrtf(level[n - 1]), right = sqrtf(level[n + 1]);
    float height = left + sqrtf(level[n]) + right;
    int at = f->count;
    for (; at > 0 && heights[at - 1] < height; at--) {
      heights[at] = heights[at - 1];
      found[at] = found[at - 1];
    }
    heights[at] = height;
    found[at] = ((n + (right - left) / height) / size - 0.5f) * plan->stride;
    if (f->count < most) f->count++;
  }
  for (int k = 0; k < f->count; k++) f->frequency[k] = found[k];
}

/* The top of the parabola through bin n of w->levels and its neighbours. */
static float peak_frequency(const cadmm_plan *plan, const workspace *w, int n) {
  float left = w->levels[n - 1], right = w->levels[n + 1];
  float offset = 0.5f * (right - left) / larger(2 * w->levels[n] - left - right, 1e-30f);
  return (n + offset) / plan->model.grid_size - 0.5f;
}

/* The frequency at which one more target would explain the most, and in `gain` about how much.
 * Near a target the residual's spectrum is divided by that target's reach: the fit has already
 * taken most of a neighbour out of the residual, and gives it back when both are fitted.
 * That spectrum is left in w->levels. */
static float scan_residual(const cadmm_plan *plan, const workspace *w, const fit *f, float *gain) {
  int size = plan->model.grid_size;
  make_steering(plan, w, f);
  make_residual(plan, w, f);
  scatter(plan, plan->scan_bins, w->residual, 1.f / plan->model.channels, w->state);
  inverse_fft(&plan->fft, w->state);

  const float *reach[CADMM_MAX_TARGETS];
  for (int k = 0; k < f->count; k++)
    reach[k] = plan->reach + (-(int)floorf((f->frequency[k] + 0.5f) * size + 0.5f) & (size - 1));
  vec highest = splat(-1);
  ivec where = {0};
  for (int i = 0; i < plan->fft.vectors; i++) {
    vec share = splat(1);
    for (int k = 0; k < f->count; k++) share *= *(const unaligned_vec *)(reach[k] + i * LANES);
    vec level = power(w->state[i]) / -minimum(-share, splat(-SMALLEST_REACH));
    ((vec *)w->levels)[i] = level;
    ivec higher = level > highest;
    where = (higher & (lane_numbers() + i * LANES)) | (~higher & where);
    highest = choose(higher, level, highest);
  }
  int lane = 0;
  for (int i = 1; i < LANES; i++) lane = highest[i] > highest[lane] ? i : lane;

  w->levels[-1] = w->levels[size - 1];
  w->levels[size] = w->levels[0];
  *gain = w->levels[where[lane]];
  return peak_frequency(plan, w, where[lane]);
}

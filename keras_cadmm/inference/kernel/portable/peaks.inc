/* Where targets are proposed: the network's peaks, and the peak of what a fit leaves. */

/* On a larger grid, it saves time to pass over the bins that cannot be the highest. */
#define MOST_BINS_UNSKIPPED 512

/* Bin n's index along an axis. */
INLINE int index_of(const cadmm_plan *plan, int n, int axis) {
  return axis < AXES - 1 ? n / plan->fft.columns : n & (plan->fft.columns - 1);
}

/* The bin `step` bins from n along an axis, around the grid's wrap. */
INLINE int beside(const cadmm_plan *plan, int n, int axis, int step) {
  int columns = plan->fft.columns;
  if (axis < AXES - 1) return (n + step * columns) & (plan->model.grid_size - 1);
  return (n & -columns) | ((n + step) & (columns - 1));
}

/* Of a flat top, the first bin. */
INLINE int is_peak(const cadmm_plan *plan, const float *level, int n) {
  for (int row = 1 - AXES; row < AXES; row++) {
    for (int column = -1; column <= 1; column++) {
      float other = level[beside(plan, row ? beside(plan, n, 0, row) : n, AXES - 1, column)];
      if (3 * row + column < 0 ? other >= level[n] : other > level[n]) return 0;
    }
  }
  return 1;
}

/* The lanes of the i-th vector of w->levels that may be peaks above `least`, as bits. */
INLINE unsigned candidates(const workspace *w, int i, float least) {
  const float *level = w->levels + i * LANES;
  vec here = *(const vec *)level;
  ivec may = here > least, lane = lane_numbers();
  may &= (here > *(const unaligned_vec *)(level - 1)) | (lane == 0);
  may &= (here >= *(const unaligned_vec *)(level + 1)) | (lane == LANES - 1);
  return bits_of(may);
}

/* The strongest peaks of the spectrum in w->state, each at the centroid of its neighbours. */
static void start_from_peaks(const cadmm_plan *plan, const workspace *w, fit *f) {
  float *level = w->levels, heights[CADMM_MAX_TARGETS + 1];
  point found[CADMM_MAX_TARGETS + 1];
  for (int i = 0; i < plan->fft.vectors; i++) ((vec *)level)[i] = power(w->state[i]);
  f->count = 0;
  for (int i = 0; i < plan->fft.vectors; i++) {
    unsigned lanes = candidates(w, i, WEAKEST_START_AMPLITUDE * WEAKEST_START_AMPLITUDE);
    for (; lanes; lanes &= lanes - 1) {
      int n = i * LANES + __builtin_ctz(lanes), is_alias = 0;
      if (!is_peak(plan, level, n)) continue;
      float peak = sqrtf(level[n]), height = peak;
      point reduced = {{0}};
      for (int a = 0; a < AXES; a++) {
        int size = plan->sizes[a], index = index_of(plan, n, a);
        int unaliased = (2 * index - size) * plan->basis[a][a];
        is_alias |= unaliased < -size || unaliased >= size;
        float left = sqrtf(level[beside(plan, n, a, -1)]);
        float right = sqrtf(level[beside(plan, n, a, 1)]);
        height += left + right;
        float frequency = (index + (right - left) / (left + peak + right)) / size - 0.5f;
        for (int b = a; b < AXES; b++) reduced.along[b] += plan->basis[b][a] * frequency;
      }
      if (is_alias) continue;
      int at = f->count;
      for (; at > 0 && heights[at - 1] < height; at--) {
        heights[at] = heights[at - 1];
        found[at] = found[at - 1];
      }
      heights[at] = height;
      found[at] = reduced;
      f->count += f->count < plan->model.max_targets;
    }
  }
  for (int k = 0; k < f->count; k++) f->targets[k].frequency = found[k];
}

/* Along each axis, the top of the parabola through bin n of w->levels and its neighbours. */
static point peak_frequency(const cadmm_plan *plan, const workspace *w, int n) {
  point top;
  for (int a = 0; a < AXES; a++) {
    float left = w->levels[beside(plan, n, a, -1)], right = w->levels[beside(plan, n, a, 1)];
    float offset = 0.5f * (right - left) / larger(2 * w->levels[n] - left - right, 1e-30f);
    top.along[a] = (index_of(plan, n, a) + offset) / plan->sizes[a] - 0.5f;
  }
  return top;
}

/* Where the targets' reaches lie in the plan's table. */
typedef struct {
  int count, back[CADMM_MAX_TARGETS][AXES];
} reaches;

/* Writes the i-th vector of w->levels: the power in w->state, over the targets' reaches there. */
INLINE vec boost(const cadmm_plan *plan, const workspace *w, const reaches *r, int i) {
  int columns = plan->fft.columns, column = i * LANES & (columns - 1), before = i * LANES - column;
  vec share = splat(1);
  for (int k = 0; k < r->count; k++) {
    int row = AXES > 1 ? (before + r->back[k][0] * columns) & (plan->model.grid_size - 1) : 0;
    share *= *(const unaligned_vec *)(plan->reach + 2 * row + r->back[k][AXES - 1] + column);
  }
  return ((vec *)w->levels)[i] = power(w->state[i]) / maximum(share, splat(SMALLEST_REACH_SHARE));
}

/* The power under which no bin of w->state can be boosted to the top. */
static vec least_contender(const cadmm_plan *plan, const workspace *w) {
  vec even = {0}, odd = {0};
  for (int i = 0; i < plan->fft.vectors; i += 2)
    even = maximum(power(w->state[i]), even), odd = maximum(power(w->state[i + 1]), odd);
  return SMALLEST_REACH_SHARE * largest_lane(maximum(even, odd));
}

/* The frequency at which one more target would explain the most, and in `gain` about how much.
 * Near a target the residual's spectrum is divided by that target's reach: the fit has already
 * taken most of a neighbour out of the residual, and gives it back when both are fitted. */
static point scan_residual(const cadmm_plan *plan, const workspace *w, const fit *f,
                           float magnitude, float *gain) {
  make_residual(plan, w, f);
  if (magnitude != 0.5f && f->count) weigh_residual(plan, w, f, magnitude);
  scatter(plan, plan->scan_bins, w->residual, 1.f / plan->model.channels, w->state);
  inverse_fft(&plan->fft, w->state);

  reaches r;
  r.count = f->count;
  for (int k = 0; k < f->count; k++) {
    for (int a = 0; a < AXES; a++) {
      int size = plan->sizes[a];
      r.back[k][a] =
          -(int)floorf((f->targets[k].frequency.along[a] + 0.5f) * size + 0.5f) & (size - 1);
    }
  }
  int skips = gain && plan->model.grid_size > MOST_BINS_UNSKIPPED;
  vec least = skips ? least_contender(plan, w) : splat(0), highest = splat(-1);
  ivec where = {0};
  for (int i = 0; i < plan->fft.vectors; i++) {
    if (skips && !bits_of(power(w->state[i]) >= least)) continue;
    vec level = boost(plan, w, &r, i);
    ivec higher = level > highest;
    where = (higher & (lane_numbers() + i * LANES)) | (~higher & where);
    highest = maximum(level, highest);
  }
  int n = where[__builtin_ctz(bits_of(highest == largest_lane(highest)))];
  for (int a = 0; skips && a < AXES; a++)
    for (int step = -1; step <= 1; step += 2) boost(plan, w, &r, beside(plan, n, a, step) / LANES);
  if (gain) *gain = w->levels[n];
  return peak_frequency(plan, w, n);
}

/* Leaves the whole spectrum in w->levels, and returns the number of its vectors. */
INLINE int scan_all(const cadmm_plan *plan, const workspace *w, const fit *f) {
  scan_residual(plan, w, f, 0.5f, NULL);
  return plan->fft.vectors;
}

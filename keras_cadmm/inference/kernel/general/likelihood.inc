/* How likely it is that a fit leaves so much of each column.
 *
 * An array's errors follow each source's own waveform. So they fall into the strong columns, where
 * they do not average out, and each of those has a variance of its own. The weak columns share the
 * thermal noise. What a fit leaves of a strong column beyond any plausible error counts as noise.
 */

static float power_from(const observed *d, int first) {
  float sum = 0;
  for (int c = first; c < d->number; c++) sum += d->powers[c];
  return sum;
}

/* The last column that stands out from those after it, by more than noise would have it. */
static int count_strong(const cadmm_plan *plan, const observed *d) {
  int most = (int)smaller(smaller(d->snapshots, d->rank) - 1, plan->model.max_targets);
  for (int strong = within(most, d->number); strong > 0; strong--) {
    float dimensions = d->rank - strong, times = d->snapshots - strong;
    float mean = power_from(d, strong) / dimensions + d->floor;
    /* The edge of Marchenko and Pastur's law, and a margin of 8 nats for the mean's own scatter. */
    float edge = (sqrtf(times + 1) + sqrtf(dimensions + 1)), doubt = 8 / (dimensions * times);
    float ratio = edge * edge / times * expf(sqrtf(2 * doubt) + 0.6f * doubt);
    if (d->powers[strong - 1] > larger(ratio, STRONG_RATIO) * mean) return strong;
  }
  return 0;
}

/* White noise of T snapshots spreads the eigenvalues by a known amount. If they spread more than
 * twice as much, it is not white, and counts as the fewer snapshots that would explain that. */
static float trusted_snapshots(const observed *d, int first) {
  float times = d->snapshots - d->strong, dimensions = d->rank - first, variance = 0;
  if (d->largest_error == 0 || times < TRUSTED_SNAPSHOTS) return times;
  if (dimensions < 2) return TRUSTED_SNAPSHOTS;
  float mean = power_from(d, first) / dimensions + FLT_MIN;
  for (int c = first; c < d->number; c++)
    variance += (d->powers[c] / mean - 1) * (d->powers[c] / mean - 1) / dimensions;
  return larger(smaller(2 * dimensions / larger(variance, FLT_EPSILON), times), TRUSTED_SNAPSHOTS);
}

INLINE float between(float x, float low, float high) { return larger(smaller(x, high), low); }

/* `weights` gets the nats' derivatives by the shares that are `left`. */
static appraisal appraise(const cadmm_plan *plan, const observed *d, int count, const float *left,
                          float *weights) {
  float channels = (float)plan->model.channels, per_dimension = channels / dimensions_of(d, count);
  float ceiling = d->ceiling[within(count, d->strong)], shares[CADMM_MAX_TARGETS], weak = 0;
  for (int c = 0; c < d->strong; c++) {
    float excess = larger(d->powers[c] - ceiling, 0) / (1 - d->plausible);
    float beyond = left[c] - d->plausible * dimensions_of(d, count) / d->rank;
    shares[c] = smaller(d->powers[c], ceiling);
    weak += shares[c] * left[c] + excess * larger(beyond, 0);
    if (beyond > 0) shares[c] += excess;
  }
  for (int c = d->strong; c < d->number; c++) weak += d->powers[c] * left[c];
  float to_noise = per_dimension * d->snapshots / (d->snapshots - d->strong);
  appraisal a = {.noise = weak * to_noise + d->floor};

  float signal = d->weak_signal, known = larger(d->thermal, d->floor);
  float variance = between(a.noise, known + d->least_error * signal,
                           d->thermal > 0 ? known + d->largest_error * signal : FLT_MAX);
  float samples = channels * d->trusted * d->weak_weight, slope = samples / variance;
  a.nats = samples * (logf(variance / d->weak_power) + (a.noise - variance) / variance);
  a.slope = slope;
  /* Few snapshots cannot show that the weak columns are noise. */
  if (!d->strong && d->snapshots <= channels)
    a.leftover = a.noise - (d->thermal > 0 ? 2 * variance : d->floor);
  for (int c = 0; c < d->strong; c++) {
    float seen = left[c] * per_dimension;
    float thermal = (d->thermal > 0 ? known : a.noise) * d->sensitivity[c] + plan->noise_floor;
    variance = between(seen, thermal + d->least_error, thermal + d->largest_error);
    a.nats += d->strong_samples * (logf(variance) + seen / variance);
    a.leftover = larger(a.leftover, seen - 2 * (thermal + d->least_error));
    if (d->thermal == 0)
      a.slope += d->strong_samples * d->sensitivity[c] * (1 - seen / variance) / variance;
    weights[c] = d->strong_samples * per_dimension / variance;
    /* Many arrays are as good as was said, so a fit that needs no more error is the likelier. */
    float explained = 2 * (thermal + d->least_error) / seen;
    if (explained >= 1) continue;
    a.nats += UNEXPECTED_ERROR_NATS * (1 - explained);
    weights[c] += UNEXPECTED_ERROR_NATS * explained / left[c];
  }
  a.slope = larger(a.slope, slope / 2) * to_noise;
  for (int c = 0; c < d->strong; c++) weights[c] += a.slope * shares[c];
  for (int c = d->strong; c < d->vectors * LANES; c++) weights[c] = a.slope * d->powers[c];
  return a;
}

static void make_likelihood(const cadmm_plan *plan, const workspace *w) {
  observed *d = w->data;
  float channels = (float)plan->model.channels;
  d->strong = count_strong(plan, d);
  for (int c = 0; c <= d->strong; c++) {
    /* A source's own column must outweigh any that is left out, or those would pull it. */
    float mean = power_from(d, c) / dimensions_of(d, c);
    d->ceiling[c] = 2 * d->powers[c] - mean;
  }
  float mean = power_from(d, d->strong) / dimensions_of(d, d->strong);
  for (int c = 0; c < d->strong; c++) {
    float signal = d->powers[c] - mean;
    d->sensitivity[c] = d->powers[c] / signal / signal / d->snapshots;
  }
  d->weak_power = mean * channels * d->snapshots / (d->snapshots - d->strong) + d->floor;
  float deviation = 1 / sqrtf(channels * d->snapshots);
  d->weak_signal = larger(d->weak_power - d->thermal * (1 + EXCESS_DEVIATIONS * deviation), 0);
  d->plausible = smaller(d->largest_error, 0.9f);
  d->trusted = trusted_snapshots(d, d->strong);
  d->weak_weight = WEAK_DEVIATIONS / (WEAK_DEVIATIONS + sqrtf(d->trusted) - 1);
  d->strong_samples = d->largest_error > 0 ? smaller(channels, INDEPENDENT_CHANNELS) : channels;
  for (int c = 0; c < d->number; c++) w->left[c] = 1;
  d->empty = appraise(plan, d, 0, w->left, w->weights).nats;
}

/* Once the count is known, the weak columns are weighed for the weakest source that they hold, as
 * far as those after it look like white noise. Returns whether that has changed much. */
static int weigh_for_count(observed *d, int count) {
  if (count <= d->strong || count >= d->number || count >= d->snapshots) return 0;
  float trusted = trusted_snapshots(d, count);
  float weight = 1 - power_from(d, count) / dimensions_of(d, count) / d->powers[count - 1];
  if (trusted * weight < 2 * d->trusted * d->weak_weight) return 0;
  d->trusted = trusted, d->weak_weight = weight;
  return 1;
}

/* What the steps of a fit and its search need to know of this likelihood. */

INLINE const cadmm_plan *plan_of(const cadmm_plan *plan, const observed *d) { return (void)d, plan; }
INLINE float empty_residual(const observed *d) { return d->empty; }
INLINE float least_residual(const cadmm_plan *plan) { return (void)plan, -FLT_MAX; }

INLINE float prior_nats(const fit *f) {
  return f->snapshot->weak_weight / AMPLITUDE_PRIOR_VARIANCE;
}

INLINE float ridge_after(const cadmm_plan *plan, const fit *f) {
  (void)plan;
  return f->weight > 0 ? prior_nats(f) / f->weight : SMALLEST_PIVOT;
}

INLINE int is_negligible(const cadmm_plan *plan, const fit *f, float gain) {
  return (void)plan, gain < NEGLIGIBLE_NATS * f->snapshot->weak_weight;
}

INLINE int is_no_worse(const fit *f, const fit *last) {
  return f->residual - last->residual <= f->ridge * last->weight * (last->size - f->size);
}

/* What each target must gain, in nats, for a given false-alarm rate. */

/* On noise, what a direction takes of `shape` snapshots has a gamma distribution. This is the level
 * that the highest peak over all directions passes with the chance `rate`, by Rice's formula, less
 * the mean. */
static float rice_level(const cadmm_plan *plan, double shape, double rate) {
  const float *looks = plan->model.looks;
  double excess = 3 * sqrt(shape) + 3, lowest = 0.5 * sqrt(shape);
  for (int i = 0; i < 5; i++) {
    double level = shape + excess;
    double peaks =
        looks[0] * level / (excess + 1) + looks[1] * sqrt(level) + looks[2] * (2 * excess + 1);
    /* The logarithm of the density, with Stirling's formula. */
    double density = (shape - 1) * log1p(excess / shape) - excess - 1 / (12 * shape);
    double miss = density + log(peaks / rate / sqrt(2 * PI * shape));
    excess = fmax(excess + miss * level / (excess + 0.5), lowest);
  }
  return (float)excess;
}

/* The channels that are left to the noise of so many columns after k targets, or to measure their
 * variance on. It is Bartlett's correction, by which a share of the power has a gamma distribution.
 */
INLINE float noise_samples(const observed *d, int k, float columns, int is_known) {
  float dimensions = larger(d->rank - k, 0), of_many = sqrtf(dimensions * (dimensions + 1));
  float of_one = is_known ? dimensions + 1 : dimensions - AXES * k / 2.f;
  return of_many + (of_one - of_many) / columns;
}

/* What the k-th target must gain, or 0 if nothing could tell it from noise. The sum over the strong
 * and the weak columns is taken for the gamma distribution with the same second and third moments.
 */
static float threshold_of(const cadmm_plan *plan, const observed *d, int k, double rate) {
  float number = k > 1 ? d->trusted : d->snapshots - d->strong;
  int is_known = d->thermal > d->least_error * (k > 1);
  float weak = noise_samples(d, k, d->snapshots, is_known);
  float strong = d->strong ? noise_samples(d, k, d->strong, 0) : weak;
  if (smaller(weak, strong) < 0.5f) return 0;
  if (d->largest_error == 0) strong = weak;
  double a = plan->model.channels / strong,
         b = plan->model.channels / weak * d->weak_weight * d->trusted / number;
  double variance = d->strong * a * a + number * b * b;
  double unit = (d->strong * a * a * a + number * b * b * b) / variance;
  return (float)unit * rice_level(plan, variance / unit / unit, rate);
}

static void make_criterion(const cadmm_plan *plan, const observed *d, const general_job *job,
                           size_t block, criterion *c) {
  float channels = (float)plan->model.channels;
  int count = job->known_count ? job->known_count[block] : -1;
  c->is_counted = count >= 0;
  c->fewest = within(c->is_counted ? count : job->min_count ? job->min_count[block] : 0, job->most);
  c->most = c->is_counted ? c->fewest : job->most;
  /* The errors of a long array do not average out over all its channels. */
  float length = larger(channels - INDEPENDENT_CHANNELS, 0);
  float of_error = d->thermal > 0 ? d->least_error / (d->least_error + d->thermal) : 1;
  float caution = d->snapshots > 1 ? 1 : 1 + of_error * length / INDEPENDENT_CHANNELS;
  int is_ideal = d->largest_error == 0 && (d->thermal > 0 || d->snapshots > 1);
  c->crowding = is_ideal || c->is_counted ? 0 : CLOSE_PAIR_NATS_A_CHANNEL * length;
  c->penalty[0] = 0;
  for (int k = 1; k <= c->most; k++) {
    float threshold = threshold_of(plan, d, k, job->false_alarm * (k > 1 ? LATER_SHARE : 1));
    if (threshold == 0 && k > c->fewest) c->most = k - 1;
    c->penalty[k] = c->penalty[k - 1] + threshold * (k > 1 ? caution : 1);
  }
}

/* What the fit would cost with `more` targets that gain so many nats. */
static float cost_of(const cadmm_plan *plan, const criterion *c, const fit *f, int more,
                     float gain) {
  int count = f->count + more;
  (void)plan;
  return count < c->fewest || count > c->most ? INFINITY : f->residual - gain + c->penalty[count];
}

static int close_pairs(const cadmm_plan *plan, const fit *f) {
  int pairs = 0;
  for (int k = 1; k < f->count; k++)
    for (int l = 0; l < k; l++)
      pairs += are_within(plan, f->targets[k].frequency, f->targets[l].frequency, 1);
  return pairs;
}

INLINE int has_close_pair(const cadmm_plan *plan, const criterion *c, const fit *f) {
  return (void)c, close_pairs(plan, f) > 0;
}

/* This cost does not tell magnitudes from phases. */
INLINE float weight_of_target(const criterion *c) {
  (void)c;
  return 1;
}

/* An evaluation has weighed this fit's residual already. */
INLINE void weigh(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f) {
  (void)plan, (void)w, (void)c, (void)f;
}

INLINE float price(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f) {
  (void)w;
  f->cost = cost_of(plan, c, f, 0, 0);
  return f->cost + (c->crowding > 0 ? c->crowding * close_pairs(plan, f) : 0);
}

/* A worth holds to first order, and is too high where a variance is measured. So a target that
 * cannot be spared by its worth may still be, and the search's last phase always tries. */
static int can_spare(const cadmm_plan *plan, const criterion *c, const fit *f, float share) {
  if (f->count <= c->fewest || f->count > c->most) return f->count > c->most;
  return share < 1 ||
         cost_of(plan, c, f, -1, -f->targets[weakest(f)].worth) < cost_of(plan, c, f, 0, 0);
}

/* The largest share of a column in which further targets may hide each other. */
INLINE float leftover_of(const fit *f) {
  const observed *d = f->snapshot;
  return f->count ? f->misfit : d->strong || d->snapshots <= d->rank;
}

INLINE int is_quiet(const fit *f) { return leftover_of(f) < QUIET_NOISE_SHARE; }

/* Past any other fit, the next target is tried whatever `propose` expects of it. Sources inside a
 * beamwidth gain far more when both move. */
INLINE int is_clear(const cadmm_plan *plan, const criterion *c, const fit *f) {
  return (void)plan, (void)c, leftover_of(f) <= 0 && f->count <= f->snapshot->strong;
}

/* How much more a fit costs than the best one. 1 is hopeless. */
static float lag_of(const cadmm_plan *plan, const criterion *c, const fit *best, int count,
                    float residual) {
  float lack = residual + c->penalty[count] - cost_of(plan, c, best, 0, 0);
  float margin = 1.2f * (c->penalty[count] - c->penalty[count - 1]);
  if (!is_quiet(best)) margin += ABANDON_MARGIN_NATS * (1 + plan->model.has_sidelobes);
  return lack / margin;
}

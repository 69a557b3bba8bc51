/* What a fit costs, in nats, and whether it can be trusted. `graph/criterion.py` is its readable
 * twin. */

/* log(1 + x) to float32's precision, in a third of the time of log1pf. */
INLINE float log_of_one_plus(float x) {
  float sum = 1 + x;
  return sum == 1 ? x : logf(sum) * (x / (sum - 1));
}

/* The variance is given, but its array error is uncertain, as if measured on a few samples. */
static void allow_for_error(const cadmm_plan *plan, const float *thresholds, float array_error,
                            criterion *c) {
  float channels = (float)plan->model.channels;
  float total = larger(c->thermal + c->error, plan->noise_floor), part = c->error / total;
  float own =
      (MAGNITUDE_SHARE * array_error + NOISELIKE_ERROR / 2) / (array_error + NOISELIKE_ERROR);
  float prior = ERROR_SAMPLES / larger(part * part, SMALLEST_PIVOT);
  float independent = 1 / (1 + part * larger(channels / INDEPENDENT_CHANNELS - 1, 0));
  float length = larger(smaller(2 * channels / INDEPENDENT_CHANNELS - 1, 1), 0);
  c->magnitude = part * own + (1 - part) / 2;
  c->bend = BENT_ERRORS * c->error * length;
  c->given.samples = prior + independent * channels;
  c->bias = prior * total / (independent * channels);
  for (int k = c->fewest + 1; k <= c->most; k++) {
    float left = prior + independent * noise_samples(plan, k);
    c->given.penalty[k] = c->given.penalty[k - 1] + c->given.samples * thresholds[0] / left;
  }
  c->unknown.samples = c->thermal > 0 ? 0 : larger(independent * noise_samples(plan, 2), 1);
  if (c->unknown.samples > 0)
    c->unknown.penalty[c->fewest] = c->given.samples * log_of_one_plus(total / c->bias) -
                                    c->unknown.samples * logf(total) +
                                    HIDDEN_NOISE_NATS * sqrtf(1 + array_error / NOISELIKE_ERROR);
}

static void make_criterion(const cadmm_plan *plan, const cadmm_options *options,
                           const cadmm_policy *policy, float rms, criterion *c) {
  float channels = (float)plan->model.channels;
  int slots = plan->model.max_targets;
  c->thresholds = options->thresholds;
  c->is_counted = options->count >= 0;
  c->fewest = within(c->is_counted ? options->count : policy->min_count, slots);
  c->most = c->is_counted ? c->fewest : slots;
  c->thermal = c->error = c->bend = c->crowding = c->bias = c->given.samples = 0;
  c->given.penalty[c->fewest] = c->unknown.penalty[c->fewest] = 0;
  c->unknown.samples = channels;
  c->magnitude = 0.5f;
  if (options->noise_variance > 0)
    c->thermal = larger(smaller(options->noise_variance / rms / rms, 1e6f), FLT_MIN);
  if (policy->array_error > 0)
    c->error = policy->array_error * larger(1 - c->thermal, 0) * plan->noise_per_residual[1];
  if (c->thermal + c->error > 0) allow_for_error(plan, c->thresholds, policy->array_error, c);
  else c->crowding = CLOSE_PAIR_NATS_A_CHANNEL * larger(channels - INDEPENDENT_CHANNELS, 0);
  for (int k = c->fewest + 1; k <= c->most; k++)
    c->unknown.penalty[k] = c->unknown.penalty[k - 1] + c->unknown.samples * c->thresholds[k];
}

/* The residual, with what it changes of the channels' magnitudes and the rest each weighed by its
 * own variance. */
static float misfit_of(const cadmm_plan *plan, const workspace *w, const criterion *c,
                       const fit *f) {
  if (c->error == 0 || f->count == 0) return f->residual;
  make_residual(plan, w, f);
  vec sum = {0};
  for (int i = 0; i < plan->vectors; i++) {
    vec seen = power(f->snapshot->samples[i]),
        fitted = power(subtract(f->snapshot->samples[i], w->residual[i]));
    vec change = square_root(seen) - square_root(fitted);
    sum += change * change;
  }
  float magnitude = smaller(sum_lanes(sum) / plan->model.channels, f->residual);
  return (magnitude / c->magnitude + (f->residual - magnitude) / (1 - c->magnitude)) / 2;
}

INLINE void weigh(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f) {
  f->misfit = misfit_of(plan, w, c, f);
}

/* A true target changes magnitudes as much as phases, so it weighs this much in the misfit. */
INLINE float weight_of_target(const criterion *c) {
  return 1 / (4 * c->magnitude * (1 - c->magnitude));
}

/* What the fit would cost with `more` targets, or fewer, that explain `gain` more of the energy. */
static float cost_of(const cadmm_plan *plan, const criterion *c, const fit *f, int more,
                     float gain) {
  int count = f->count + more;
  float cost = INFINITY;
  if (count < c->fewest || count > c->most) return cost;
  if (c->unknown.samples > 0) {
    float residual = larger(f->residual - gain, larger(c->error / 2, plan->noise_floor));
    cost = c->unknown.samples * logf(residual) + c->unknown.penalty[count];
  }
  if (c->given.samples == 0) return cost;
  /* A new target is taken for a true one. One that is there may be an error of the array. */
  if (more > 0) gain *= weight_of_target(c);
  float misfit = larger(f->misfit - gain, plan->noise_floor);
  return smaller(cost,
                 c->given.samples * log_of_one_plus(misfit / c->bias) + c->given.penalty[count]);
}

/* Whether a priced fit would cost less without its weakest target, were that `share` times its
 * worth. */
static int can_spare(const cadmm_plan *plan, const criterion *c, const fit *f, float share) {
  if (f->count <= c->fewest || f->count > c->most) return f->count > c->most;
  float worth = share * f->targets[weakest(f)].worth;
  return cost_of(plan, c, f, -1, -worth) < f->cost;
}

static int has_close_pair(const cadmm_plan *plan, const criterion *c, const fit *f) {
  float reach = c->bend > 0 ? BENT_BEAMWIDTHS : 1;
  int found = 0;
  for (int k = 1; k < f->count; k++)
    for (int l = 0; l < k; l++)
      found |= are_within(plan, f->targets[k].frequency, f->targets[l].frequency, reach);
  return found;
}

/* What the fit's close pairs cost on top, since errors of the array can pass for them. */
static float crowding_of(const cadmm_plan *plan, const criterion *c, const fit *f) {
  float pairs = 0, bent = 0, split = 0;
  if (c->is_counted || (AXES == 1 && c->crowding == 0 && c->bend == 0)) return 0;
  for (const target *t = f->targets; t < f->targets + f->count; t++) {
    for (const target *other = f->targets; other < t; other++) {
      if (!are_within(plan, t->frequency, other->frequency, c->bend > 0 ? BENT_BEAMWIDTHS : 1))
        continue;
      float bend = c->bend * larger(strength_of(t), strength_of(other));
      bent += larger(smaller(bend, 2 * bend - smaller(t->worth, other->worth) / 2), 0);
      pairs++;
      if (AXES > 1 && are_within(plan, t->frequency, other->frequency, UNRESOLVED_BEAMWIDTHS))
        split = SPLIT_TARGET_NATS;
    }
  }
  if (c->bend == 0) return split + c->crowding * pairs;
  return split + c->given.samples *
                     log_of_one_plus(bent / (larger(f->misfit, plan->noise_floor) + c->bias));
}

/* A full list costs less if one more target shows that it leaves no mere noise. */
static float overflow_of(const cadmm_plan *plan, const workspace *w, const criterion *c,
                         const fit *f) {
  int most = c->most;
  if (f->count < most || most == c->fewest || c->given.samples > 0) return 0;
  if (noise_samples(plan, most) <= 2 * most) return 0;
  float gain;
  scan_residual(plan, w, f, 0.5f, &gain);
  float left = larger(1 - gain / larger(f->residual, plan->noise_floor), 0.5f);
  return c->unknown.samples * smaller(logf(left) + 2 * c->thresholds[most], 0);
}

/* All that a settled fit costs. It sets the fit's misfit and its own cost. */
INLINE float price(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f) {
  weigh(plan, w, c, f);
  f->cost = cost_of(plan, c, f, 0, 0);
  return f->cost + crowding_of(plan, c, f) + overflow_of(plan, w, c, f);
}

/* Where one more target would go, and about what it would gain. */
INLINE point propose(const cadmm_plan *plan, const workspace *w, const criterion *c, const fit *f,
                     float *gain) {
  return scan_residual(plan, w, f, c->magnitude, gain);
}

/* Above 0 if a fit is better than so many targets would fit noise of any variance. */
static float evidence_of(const cadmm_plan *plan, const criterion *c, int count, float residual) {
  float evidence = -logf(larger(residual, plan->noise_floor));
  for (int k = 1; k <= count; k++) evidence -= c->thresholds[k];
  return evidence;
}

/* Whether the fit stands out from noise so far that its evidence would pay for more targets. */
static int is_clear(const cadmm_plan *plan, const criterion *c, const fit *f) {
  float next = c->thresholds[within(f->count + 1, plan->model.max_targets)];
  return evidence_of(plan, c, f->count, f->residual) > CLEAR_THRESHOLDS * next;
}

/* The higher the sidelobes, the longer a true scene looks like noise. */
INLINE float patience_of(const cadmm_plan *plan) {
  return AXES > 1 ? 1 : larger(plan->sparseness / 2, 1);
}

/* How much less likely a fit is than the best one, with noise of any variance. 1 is hopeless. */
static float lag_of(const cadmm_plan *plan, const criterion *c, const fit *best, int count,
                    float residual) {
  float lack =
      evidence_of(plan, c, best->count, best->residual) - evidence_of(plan, c, count, residual);
  return lack * noise_samples(plan, count) / (patience_of(plan) * ABANDON_MARGIN_NATS);
}

/* Whether the fit leaves more than the noise that was given, by so many standard deviations. */
static int exceeds_noise(const cadmm_plan *plan, const criterion *c, const fit *f,
                         float deviations) {
  float variance = 1 / noise_samples(plan, f->count);
  float allowed = c->thermal * (1 + deviations * sqrtf(variance)) + deviations * plan->noise_floor +
                  c->error * (1 + deviations * sqrtf(variance + 1 / ERROR_SAMPLES));
  return f->misfit * plan->noise_per_residual[f->count] > allowed;
}

static verdict judge(const cadmm_plan *plan, const workspace *w, const criterion *c, const fit *f) {
  verdict v = {0};
  if (c->is_counted) return v;
  if (c->given.samples == 0) {
    if (f->count < c->most || noise_samples(plan, f->count) < 2 * SAMPLES_A_TARGET) return v;
    float gain; /* it is boosted near targets, so it must pass the threshold twice */
    scan_residual(plan, w, f, 0.5f, &gain);
    v.saturated = f->residual > plan->noise_floor &&
                  gain > f->residual * (1 - expf(-2 * c->thresholds[c->most]));
    return v;
  }
  v.excess = exceeds_noise(plan, c, f, EXCESS_DEVIATIONS);
  /* Many scatterers look like noise, which so many targets could fit as well. */
  int crowded = f->count > 1 && 3 * f->count > 2 * c->most;
  v.blurred = (v.excess || crowded) && evidence_of(plan, c, f->count, f->residual) <= 0;
  v.saturated = v.blurred || (v.excess && c->thermal > 0);
  return v;
}

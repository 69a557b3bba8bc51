/* What a fit costs, and whether it can be trusted. `graph/criterion.py` is its readable twin, and
 * `fit_constants.py` explains the constants. */

#define CROWDING 0.6f
#define INDEPENDENT_CHANNELS 30.0f
#define MODEL_ERROR 0.05f
#define SPLIT 0.3f
#define SPLIT_BEAMWIDTHS 0.5f
#define WRONG_COUNT 100.0f
#define ERROR_SAMPLES 8.0f
#define MOST_SAMPLES 1000.0f
#define ROUND_ERROR 0.01f
#define MAGNITUDE_SHARE 0.15f
#define BENT_CHANNELS 12.0f
#define BENT_ERRORS 4.0f
#define BENT_BEAMWIDTHS 2.0f
#define EXCESS 4.0f
#define LEAST_TRUST 6.0f
#define TRUST_AN_ERROR 140.0f
#define EXCESS_DEVIATIONS 5.0f

typedef struct {
  float thermal, error; /* the variances that were given, or 0 */
  float floor;
  float weight;      /* M over the noise variance if only that is given, else 0 */
  float scale, bias; /* otherwise a misfit m costs scale log(m + bias) */
  float magnitude;   /* the share of the variance that changes the channels' magnitudes */
  float crowding;    /* the most that a pair inside one beamwidth costs */
  float bend;        /* what a bent wavefront can explain, as a share of a target's power */
  float penalty[CADMM_MAX_TARGETS + 1]; /* for each number of targets */
  /* With an error but no thermal noise given, the noise may be larger. A fit then costs at most
   * `samples` log(residual) + `doubt`. */
  float samples, doubt[CADMM_MAX_TARGETS + 1];
} criterion;

/* The variance is uncertain, as if measured on `prior` samples. */
static void allow_for_error(const cadmm_plan *plan, const cadmm_options *options,
                            const cadmm_policy *policy, criterion *c) {
  float channels = (float)plan->model.channels, total = larger(c->thermal + c->error, c->floor);
  float part = c->error / total;
  float round = (MAGNITUDE_SHARE * policy->array_error + ROUND_ERROR / 2) /
                (policy->array_error + ROUND_ERROR);
  c->magnitude = part * round + (1 - part) / 2;
  if (options->count >= 0) return;
  float prior = ERROR_SAMPLES / larger(part * part, ERROR_SAMPLES / MOST_SAMPLES);
  float independent = 1 / (1 + part * larger(channels / INDEPENDENT_CHANNELS - 1, 0));
  c->scale = prior + independent * channels;
  c->bias = prior * total / (independent * channels);
  c->bend = BENT_ERRORS * c->error * larger(smaller(channels / BENT_CHANNELS - 1, 1), 0);
  c->samples = c->thermal > 0 ? 0 : larger(independent * noise_samples(plan, 2), 1);
  float trust = LEAST_TRUST + TRUST_AN_ERROR * policy->array_error;
  float doubt = c->scale * logf(total + c->bias) - c->samples * logf(total) + trust;
  for (int k = 0; k <= plan->model.max_targets; k++) {
    if (k > policy->min_count) {
      float samples = prior + independent * noise_samples(plan, k);
      c->penalty[k] = c->penalty[k - 1] + c->scale * options->thresholds[0] / samples;
      doubt += c->samples * options->thresholds[k];
    }
    c->doubt[k] = doubt + c->scale * WRONG_COUNT * larger(policy->min_count - k, 0);
  }
}

static criterion make_criterion(const cadmm_plan *plan, const cadmm_options *options,
                                const cadmm_policy *policy, float rms) {
  float channels = (float)plan->model.channels;
  int most = plan->model.max_targets;
  criterion c = {.floor = plan->noise_floor, .scale = 1, .magnitude = 0.5f};
  if (options->noise_variance > 0)
    c.thermal = larger(smaller(options->noise_variance / rms / rms, 1e6f), FLT_MIN);
  if (policy->array_error > 0) {
    c.error = policy->array_error * larger(1 - c.thermal, 0) * channels / noise_samples(plan, 1);
    allow_for_error(plan, options, policy, &c);
  } else if (options->count < 0) {
    if (c.thermal > 0) c.weight = channels / larger(c.thermal, c.floor);
    for (int k = policy->min_count + 1; k <= most; k++)
      c.penalty[k] = c.penalty[k - 1] + options->thresholds[c.weight > 0 ? 0 : k];
  }
  if (options->count < 0 && c.thermal == 0)
    c.crowding = CROWDING * larger(1 - INDEPENDENT_CHANNELS / channels, 0);
  int fewest = options->count < 0 ? policy->min_count : options->count;
  for (int k = 0; k <= most; k++)
    if (k < fewest || options->count >= 0)
      c.penalty[k] = c.scale * WRONG_COUNT * fabsf((float)(k - fewest));
  return c;
}

/* The residual, with what it changes of the channels' magnitudes and the rest each weighed by its
 * own variance. */
static float misfit_of(const cadmm_plan *plan, const workspace *w, const criterion *c,
                       const fit *f) {
  if (c->error == 0 || f->count == 0) return f->residual;
  make_steering(plan, w, f);
  make_residual(plan, w, f);
  vec sum = {0};
  for (int i = 0; i < vectors_for(plan->model.channels); i++) {
    vec seen = power(w->snapshot[i]), fitted = power(subtract(w->snapshot[i], w->residual[i]));
    /* |y| - |fit|, without the cancellation. */
    vec sizes = seen * reciprocal_sqrt(seen + 1e-20f) + fitted * reciprocal_sqrt(fitted + 1e-20f);
    vec change = (seen - fitted) / (sizes + 1e-20f);
    sum += change * change;
  }
  float magnitude = smaller(sum_lanes(sum) / plan->model.channels, f->residual);
  return (magnitude / c->magnitude + (f->residual - magnitude) / (1 - c->magnitude)) / 2;
}

/* What the fit would cost with `more` targets, or fewer, that explain `gain` more of the energy. */
static float cost_of(const criterion *c, const fit *f, int more, float gain) {
  int count = f->count + more;
  float residual = larger(f->residual - gain, c->floor);
  if (c->weight > 0) return c->weight * residual + c->penalty[count];
  /* A new target changes magnitudes as much as phases. One that is there may be an error. */
  if (more > 0) gain /= 4 * c->magnitude * (1 - c->magnitude);
  float cost = c->scale * logf(larger(f->misfit - gain, c->floor) + c->bias) + c->penalty[count];
  if (c->samples == 0) return cost;
  return smaller(cost, c->samples * logf(larger(residual, c->error / 2)) + c->doubt[count]);
}

static int has_close_pair(const cadmm_plan *plan, const criterion *c, const fit *f) {
  for (int k = 1; k < f->count; k++)
    for (int l = 0; l < k; l++)
      if (are_within(plan, f->frequency[k], f->frequency[l], c->bend > 0 ? BENT_BEAMWIDTHS : 1))
        return 1;
  return 0;
}

/* What the fit's close pairs cost on top, since errors of the array can pass for them. */
static float crowding_of(const cadmm_plan *plan, const criterion *c, const fit *f) {
  float total = 0, bent = 0, split = 0;
  if (AXES == 1 && c->crowding == 0 && c->bend == 0) return 0;
  for (int k = 1; k < f->count; k++) {
    for (int l = 0; l < k; l++) {
      if (!are_within(plan, f->frequency[k], f->frequency[l], BENT_BEAMWIDTHS)) continue;
      float strength = larger(strength_of(f, k), strength_of(f, l));
      float bend = c->bend * strength, worth = smaller(f->worth[k], f->worth[l]);
      bent += larger(smaller(bend, 2 * bend - worth / 2), 0);
      if (are_within(plan, f->frequency[k], f->frequency[l], 1))
        total += smaller(c->crowding, MODEL_ERROR * strength / larger(f->residual, c->floor));
      if (AXES > 1 && are_within(plan, f->frequency[k], f->frequency[l], SPLIT_BEAMWIDTHS))
        split = SPLIT * larger(c->penalty[f->count] - c->penalty[f->count - 1], 0);
    }
  }
  return split + c->scale * (total + log1pf(bent / (larger(f->misfit, c->floor) + c->bias)));
}

/* Above 0 if the fit is better than so many targets would fit noise of any variance. */
static float evidence_of(const criterion *c, const cadmm_options *options, const fit *f) {
  float evidence = -logf(larger(f->residual, c->floor));
  for (int k = 1; k <= f->count; k++) evidence -= options->thresholds[k];
  return evidence;
}

typedef struct {
  int excess;    /* the fit leaves clearly more than the noise that was given */
  int saturated; /* more is there than the array can resolve */
  int blurred;   /* and for that reason no angle is precise */
} verdict;

static verdict judge(const cadmm_plan *plan, const workspace *w, const criterion *c,
                     const cadmm_options *options, const fit *f) {
  int most = plan->model.max_targets;
  float samples = noise_samples(plan, f->count), given = c->thermal + c->error;
  verdict v = {0};
  if (options->count >= 0) return v;
  if (given == 0) {
    if (f->count < most || samples < 2 * SAMPLES_A_TARGET) return v;
    float gain; /* it is boosted near targets, so it must pass the threshold twice */
    scan_residual(plan, w, f, &gain);
    v.saturated = f->residual > c->floor &&
                  gain > f->residual * (1 - expf(-2 * options->thresholds[most]));
    return v;
  }
  float allowed = c->thermal * (1 + EXCESS_DEVIATIONS / sqrtf(samples)) + EXCESS * c->error;
  v.excess = f->misfit * plan->model.channels / samples > larger(allowed, EXCESS * c->floor);
  /* Many scatterers look like noise, which so many targets could fit as well. */
  float evidence = evidence_of(c, options, f);
  int crowded = f->count > 1 && 3 * f->count > 2 * most;
  v.blurred = evidence <= 0 && (v.excess || crowded);
  v.saturated = v.blurred || (v.excess && c->thermal > 0);
  return v;
}

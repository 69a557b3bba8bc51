/* From the best fit to its result, in the input's units. */

/* Sources that cancel each other so far imitate a field that is no few plane waves. */
#define CANCELLED_POWERS 10

static float within_range(double x) { return (float)fmax(fmin(x, FLT_MAX), -FLT_MAX); }

/* Leaves in w->left what each column adds to the variance of the fit's slope, and in w->weights
 * what it adds to the curvature. An array's errors lie mostly in phase, which moves a target more.
 */
static void weigh_deviations(const cadmm_plan *plan, const workspace *w, const fit *f, appraisal a,
                             float noise) {
  const observed *d = f->snapshot;
  float channels = (float)plan->model.channels, flat = flat_weight(plan, d, a);
  float freedom = larger(d->rank - f->count * (1 + AXES / 2.f / larger(d->strong, 1)), 0.5f);
  float in_phase = 2 - 2 * MAGNITUDE_SHARE;
  for (int c = 0; c < d->vectors * LANES; c++) {
    float weight = w->weights[c] -= flat, share = d->powers[c],
          signal = larger(share - noise / channels, 0);
    float error = d->least_error, thermal = noise / d->snapshots,
          seen = w->left[c] * channels / freedom;
    w->left[c] = c < d->strong ? weight * weight * noise * d->sensitivity[c]
                               : a.slope * a.slope * share * thermal;
    if (c >= f->count || signal == 0) continue;
    if (c < d->strong || d->snapshots > channels)
      error = between(seen - thermal * share / signal / signal * (1 + 2 / sqrtf(freedom)), error,
                      d->largest_error);
    /* Noise that few snapshots show holds their errors already. */
    else if (d->thermal == 0) error = larger(error - thermal / in_phase, 0);
    w->left[c] += weight * weight * in_phase * error;
  }
}

/* Whether the strong columns hold more than their targets, or are fitted no better than noise would
 * be. A pair of coherent sources on a poor array is not much better, and must also leave a lot. */
static int are_strong_ones_unexplained(const cadmm_plan *plan, const workspace *w,
                                       const criterion *c, const fit *f) {
  const observed *d = f->snapshot;
  float dimensions = dimensions_of(d, f->count), evidence = -c->penalty[f->count], worst = 0;
  float samples = smaller(dimensions, (d->rank - d->strong) * (d->snapshots - d->strong));
  for (int i = 0; i < d->strong; i++) {
    float thermal = d->weak_power * d->sensitivity[i] + plan->noise_floor,
          seen = w->left[i] * d->rank / dimensions;
    worst = larger(worst, seen - thermal * (1 + 2 * EXCESS_DEVIATIONS / sqrtf(samples)));
    evidence -= plan->model.channels * logf(larger(seen, plan->noise_floor));
  }
  int is_crowd = f->count > 2 * d->strong || (f->count > d->strong && worst > d->plausible / 2);
  return worst > d->plausible || (worst > 0 && is_crowd && evidence < 0);
}

static int is_saturated(const cadmm_plan *plan, const workspace *w, const criterion *c,
                        const fit *f) {
  const observed *d = f->snapshot;
  if (c->is_counted) return 0;
  appraisal a = project(plan, w, f);
  if (are_strong_ones_unexplained(plan, w, c, f)) return 1;
  float powers = 0; /* the data's own is 1 */
  for (int k = 0; k < f->count; k++) powers += weighed(w, d->powers, k, k).re[0];
  if (f->count > 2 && powers > CANCELLED_POWERS) return 1;
  float allowed = d->thermal + d->largest_error * d->weak_power + d->floor, gain;
  float deviation = 1 / sqrtf(dimensions_of(d, f->count) * smaller(d->snapshots, ERROR_SAMPLES));
  if (d->thermal > 0 && a.noise > allowed * (1 + EXCESS_DEVIATIONS * deviation)) return 1;
  if (f->count < c->most || f->count < 1 || f->count + 1 >= d->rank) return 0;
  propose(plan, w, c, f, &gain);
  return gain > CLEAR_THRESHOLDS * (c->penalty[f->count] - c->penalty[f->count - 1]);
}

static void report(const cadmm_plan *plan, const workspace *w, fit *f, general_result *out) {
  const observed *d = f->snapshot;
  float channels = (float)plan->model.channels, dimensions = dimensions_of(d, f->count);
  appraisal a = evaluate_one(plan, w, f);
  for (int i = 0; i < d->number; i++) out->unexplained += d->powers[i] * w->left[i];
  out->unexplained = smaller(out->unexplained, 1);
  float angles = d->strong ? 0 : f->count * AXES / (2 * d->snapshots);
  float measured = a.noise * dimensions / larger(dimensions - angles, 0.5f);
  int is_as_given =
      d->thermal > 0 && measured < 2 * (d->thermal + d->largest_error * d->weak_power);
  float noise = is_as_given ? d->thermal : measured, sizes[CADMM_MAX_TARGETS];
  out->count = f->count;
  out->noise_variance = within_range(larger(measured - d->floor, 0) * d->power);
  weigh_deviations(plan, w, f, a, noise);
  for (int k = 0; k < f->count; k++) {
    const target *t = f->targets + k;
    float assumed = weighed(w, w->curvature, k, k).re[0];
    float curvature = larger(weighed(w, w->weights, k, k).re[0], assumed / 4) + FLT_MIN;
    float factor =
        assumed / curvature * (weighed(w, w->left, k, k).re[0] / curvature) / (2 * channels);
    for (int i = 0; i < AXES; i++) out->targets[k].place[i] = t->frequency.along[i];
    for (int i = 0; i < 2 * AXES - 1; i++)
      out->targets[k].spread[i] = within_range((double)t->spread[i] * factor);
    sizes[k] = weighed(w, d->powers, k, k).re[0];
    float inverse = inverse_of(w, f, k), of_noise = noise / channels * inverse;
    double size = sqrt(d->power * larger(sizes[k] - of_noise, sizes[k] / d->snapshots));
    out->targets[k].share = sizes[k] / inverse;
    out->targets[k].amplitude[0] = within_range(d->snapshots > 1 ? size : t->re * sqrt(d->power));
    out->targets[k].amplitude[1] = within_range(d->snapshots > 1 ? 0 : t->im * sqrt(d->power));
  }
}

/* From a snapshot to its list of targets, in the user's units. */

/* A frequency this many standard deviations past endfire still counts as endfire. */
#define ENDFIRE_MARGIN 3.0f
#define BLUR 0.5f

static float degrees_of(float sine) {
  return asinf(larger(smaller(sine, 1), -1)) * (float)(180 / PI);
}

static float within_range(float x) { return larger(smaller(x, FLT_MAX), -FLT_MAX); }

/* The standard deviation of a target's frequency. A strong target meets the array's errors as
 * errors of phase, which move it more than noise of the same power does. */
static float deviation_of(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f,
                          int k) {
  float given = c->thermal + c->error;
  float noise = given * (1 + (1 - 2 * c->magnitude) * smaller(strength_of(f, k), 1));
  if (c->thermal == 0 || v.excess) noise = larger(noise, noise_of(plan, f));
  return sqrtf(f->spread[k] * noise / (2 * plan->model.channels));
}

static void report(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f, float rms,
                   cadmm_targets *out) {
  float edge = plan->model.spacing * plan->stride, strength[CADMM_MAX_TARGETS];
  float hidden = 0;
  for (int k = 0; k < f->count; k++) strength[k] = strength_of(f, k);
  for (int rank = 0; rank < f->count; rank++) {
    int k = 0;
    for (int l = 1; l < f->count; l++) k = strength[l] > strength[k] ? l : k;
    strength[k] = -1;

    float sine = wrap(f->frequency[k]) / edge;
    float deviation = deviation_of(plan, c, v, f, k) / edge;
    if (fabsf(sine) > 1 + ENDFIRE_MARGIN * deviation) {
      hidden += f->worth[k];
      continue;
    }
    int slot = out->count++;
    if (v.blurred) deviation = larger(deviation, BLUR * plan->beamwidth / edge);
    sine = larger(smaller(sine, 1), -1);
    out->angle_deg[slot] = degrees_of(sine);
    out->angle_std_deg[slot] = (degrees_of(sine + deviation) - degrees_of(sine - deviation)) / 2;

    /* The amplitude at position 0, for the wrapped frequency. */
    float turns = (f->frequency[k] - wrap(f->frequency[k])) * plan->offsets[0][0] -
                  wrap(f->frequency[k]) * plan->centre;
    cvec turn = phasor(splat(turns));
    out->amplitude[slot][0] = within_range(rms * (f->re[k] * turn.re[0] - f->im[k] * turn.im[0]));
    out->amplitude[slot][1] = within_range(rms * (f->re[k] * turn.im[0] + f->im[k] * turn.re[0]));
  }
  out->unexplained = smaller(f->residual + hidden, 1);
}

void cadmm_estimate_with(const cadmm_plan *plan, void *scratch, const float *iq,
                         const cadmm_options *options, const cadmm_policy *policy,
                         cadmm_targets *targets) {
  workspace w = lay_out(plan, scratch);
  float rms = load_snapshot(plan, &w, iq);
  *targets = (cadmm_targets){.valid = rms >= 0};
  if (rms <= 0) return;

  fit f = {0};
  if (plan->model.layers) {
    run_network(plan, &w, 1);
    start_from_peaks(plan, &w, &f);
  }
  cadmm_policy sound = *policy;
  sound.min_count = (int)larger(smaller(policy->min_count, plan->model.max_targets), 0);
  sound.effort = (int)larger(smaller(policy->effort, CADMM_MAX_EFFORT), 0);
  cadmm_options known = *options;
  known.count = (int)smaller(options->count, plan->model.max_targets);
  options = &known;
  criterion c = make_criterion(plan, options, &sound, rms);
  fit start = f;
  int blind_targets = plan->model.layers ? 0 : sound.effort ? CADMM_MAX_TARGETS : BLIND_TARGETS;
  wider_search wider = {plan, &w, &c, options, &f, search(plan, &w, &c, &f, blind_targets)};
  widen(&wider, &start, sound.effort);

  verdict v = judge(plan, &w, &c, options, &f);
  targets->noise_variance = within_range(noise_of(plan, &f) * rms * rms);
  targets->saturated = v.saturated;
  polish(plan, &w, &c, &f);
  report(plan, &c, v, &f, rms, targets);
}

void cadmm_estimate(const cadmm_plan *plan, void *scratch, const float *iq,
                    const cadmm_options *options, cadmm_targets *targets) {
  static const cadmm_policy policy = CADMM_POLICY;
  cadmm_estimate_with(plan, scratch, iq, options, &policy, targets);
}

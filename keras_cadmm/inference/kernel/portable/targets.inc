/* From a snapshot to its list of targets, in the user's units. */

#define BLUR 0.5f

static float within_range(float x) { return larger(smaller(x, FLT_MAX), -FLT_MAX); }

/* A strong target meets the array's errors as errors of phase, which move it more than noise of
 * the same power does. */
static direction locate(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f, int k) {
  float given = c->thermal + c->error;
  float noise = given * (1 + (1 - 2 * c->magnitude) * smaller(strength_of(f, k), 1));
  if (c->thermal == 0 || v.excess) noise = larger(noise, noise_of(plan, f));
  direction d = direction_of(plan, f->frequency[k]);
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++)
      d.covariance[a][b] = f->spread[k][a][b] * noise / (2 * plan->model.channels);
  return d;
}

/* A frequency with no direction is no target, unless the least count needs it. */
static void report(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f, float rms,
                   int min_count, cadmm_targets *out) {
  direction directions[CADMM_MAX_TARGETS];
  float strength[CADMM_MAX_TARGETS], hidden = 0;
  for (int k = 0; k < f->count; k++) {
    strength[k] = strength_of(f, k);
    directions[k] = locate(plan, c, v, f, k);
    min_count -= exists(directions + k);
  }
  for (int rank = 0; rank < f->count; rank++) {
    int k = 0;
    for (int l = 1; l < f->count; l++) k = strength[l] > strength[k] ? l : k;
    strength[k] = -1;

    direction *d = directions + k;
    if (!exists(d) && min_count-- <= 0) {
      hidden += f->worth[k];
      continue;
    }
    int slot = out->count++;
    for (int a = 0; v.blurred && a < AXES; a++)
      d->covariance[a][a] = larger(d->covariance[a][a], BLUR * BLUR / plan->metric[a][a]);
    write_angles(d, out, slot);

    /* The amplitude at position 0, from the first channel's phase. */
    float turns = turns_of(plan, f->frequency[k], 0)[0];
    for (int a = 0; a < AXES; a++) turns -= d->frequency.along[a] * plan->model.positions[a];
    cvec turn = phasor(splat(turns));
    out->amplitude[slot][0] = within_range(rms * (f->re[k] * turn.re[0] - f->im[k] * turn.im[0]));
    out->amplitude[slot][1] = within_range(rms * (f->re[k] * turn.im[0] + f->im[k] * turn.re[0]));
  }
  out->unexplained = smaller(f->residual + hidden, 1);
}

/* cadmm_estimate_with. Unless it is NULL, `spectrum` gets the one that starts the fit, in the
 * input's units. This is for the package's own host, and is not part of cadmm.h. */
void cadmm_estimate_and_spectrum(const cadmm_plan *plan, void *scratch, const float *iq,
                                 const cadmm_options *options, const cadmm_policy *policy,
                                 cadmm_targets *targets, float *spectrum) {
  workspace w = lay_out(plan, scratch);
  float rms = load_snapshot(plan, &w, iq);
  *targets = (cadmm_targets){.valid = rms >= 0};
  if (spectrum && rms <= 0) memset(spectrum, 0, 2 * sizeof(float) * plan->model.grid_size);
  if (rms <= 0) return;

  fit f = {0};
  /* The best single target is the beamformer's peak, where an empty start begins. */
  int is_started = plan->model.layers && options->count != 1;
  if (is_started || spectrum) run_network(plan, &w, 1);
  if (spectrum) write_spectrum(plan, &w, rms, spectrum);
  if (is_started) start_from_peaks(plan, &w, &f);
  cadmm_policy sound = *policy;
  sound.min_count = (int)larger(smaller(policy->min_count, plan->model.max_targets), 0);
  sound.effort = (int)larger(smaller(policy->effort, CADMM_MAX_EFFORT), 0);
  cadmm_options known = *options;
  known.count = (int)smaller(options->count, plan->model.max_targets);
  options = &known;
  criterion c = make_criterion(plan, options, &sound, rms);
  fit start = f;
  int blind_targets = AXES == 1 && sound.effort ? CADMM_MAX_TARGETS : BLIND_TARGETS;
  if (is_guided(plan)) blind_targets = 0;
  wider_search wider = {plan, &w, &c, options, &f, search(plan, &w, &c, &f, blind_targets)};
  widen(&wider, &start, sound.effort);

  verdict v = judge(plan, &w, &c, options, &f);
  targets->noise_variance = within_range(noise_of(plan, &f) * rms * rms);
  targets->saturated = v.saturated;
  polish(plan, &w, &c, &f);
  report(plan, &c, v, &f, rms, sound.min_count, targets);
}

void cadmm_estimate_with(const cadmm_plan *plan, void *scratch, const float *iq,
                         const cadmm_options *options, const cadmm_policy *policy,
                         cadmm_targets *targets) {
  cadmm_estimate_and_spectrum(plan, scratch, iq, options, policy, targets, NULL);
}

void cadmm_estimate(const cadmm_plan *plan, void *scratch, const float *iq,
                    const cadmm_options *options, cadmm_targets *targets) {
  static const cadmm_policy policy = CADMM_POLICY;
  cadmm_estimate_with(plan, scratch, iq, options, &policy, targets);
}

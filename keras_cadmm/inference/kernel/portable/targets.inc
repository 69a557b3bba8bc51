/* From a fit to its list of targets, in the user's units. */

static float within_range(float x) { return larger(smaller(x, FLT_MAX), -FLT_MAX); }

/* A strong target meets the array's errors as errors of phase, which move it more than noise of
 * the same power does. */
static direction locate(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f,
                        int k) {
  float given = c->thermal + c->error;
  float noise = given * (1 + (1 - 2 * c->magnitude) * smaller(strength_of(f->targets + k), 1));
  if (c->thermal == 0 || v.excess) noise = larger(noise, noise_of(plan, f));
  direction d = direction_of(plan, f->targets[k].frequency);
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++)
      d.covariance[a][b] = f->targets[k].spread[a + b] * noise / (2 * plan->model.channels);
  return d;
}

/* A frequency with no direction is no target, unless the least count needs it. */
static void report(const cadmm_plan *plan, const criterion *c, verdict v, const fit *f, float rms,
                   int min_count, cadmm_targets *out) {
  direction directions[CADMM_MAX_TARGETS];
  float strength[CADMM_MAX_TARGETS], hidden = 0;
  for (int k = 0; k < f->count; k++) {
    strength[k] = strength_of(f->targets + k);
    directions[k] = locate(plan, c, v, f, k);
    min_count -= exists(directions + k);
  }
  for (int rank = 0; rank < f->count; rank++) {
    int k = 0;
    for (int l = 1; l < f->count; l++) k = strength[l] > strength[k] ? l : k;
    strength[k] = -1;

    direction *d = directions + k;
    if (!exists(d) && min_count-- <= 0) {
      hidden += f->targets[k].worth;
      continue;
    }
    int slot = out->count++;
    for (int a = 0; v.blurred && a < AXES; a++)
      d->covariance[a][a] = larger(
          d->covariance[a][a], UNRESOLVED_BEAMWIDTHS * UNRESOLVED_BEAMWIDTHS / plan->metric[a][a]);
    write_angles(d, out, slot);

    /* The amplitude at position 0, from the first channel's phase. */
    float turns = turns_of(plan, f->targets[k].frequency, 0)[0];
    for (int a = 0; a < AXES; a++) turns -= d->frequency.along[a] * plan->model.positions[a];
    cvec turn = phasor(splat(turns));
    const target *t = f->targets + k;
    out->amplitude[slot][0] = within_range(rms * (t->re * turn.re[0] - t->im * turn.im[0]));
    out->amplitude[slot][1] = within_range(rms * (t->re * turn.im[0] + t->im * turn.re[0]));
  }
  out->unexplained = smaller(f->residual + f->gain + hidden, 1);
}

/* A snapshot that lacks some channels is one of a smaller array. It gets that array's plan, which
 * must not take much longer to make than the fit does. No network knows that array, so its fit
 * starts from nothing. */

/* The table of prepare_reach on a line, from two FFTs: one of the channels' places, and one of
 * their slopes. */
static void transform_reach(cadmm_plan *plan, const workspace *w) {
  int size = plan->model.grid_size;
  cvec *sums[] = {w->state, w->data};
  for (int n = 0; n < 2; n++) {
    for (int i = 0; i < plan->vectors; i++)
      w->residual[i] = (cvec){n ? plan->moments[i * MOMENTS] : plan->occupied[i], {0}};
    scatter(plan, plan->scan_bins, w->residual, 1.f / plan->model.channels, sums[n]);
    inverse_fft(&plan->fft, sums[n]);
  }
  /* The transform has the frequency 0 in its middle, and the table at its start. */
  for (int i = 0; i < plan->fft.vectors; i++) {
    vec reach = maximum(1 - power(sums[0][i]) - power(sums[1][i]), splat(SMALLEST_REACH_SHARE));
    int first = (i * LANES + size / 2) & (size - 1);
    *(vec *)(plan->reach + first) = *(vec *)(plan->reach + first + size) = reach;
  }
}

/* In proportion to the number of peaks that noise has in the field of view. */
static float looks_of(const cadmm_plan *plan) {
  return smaller(2 * plan->model.spacing * plan->basis[0][0], 1) / plan->frequency_per_radian[0];
}

/* The thresholds of `plan`, from those that it would have with the spread of `whole`. */
static void adjust_thresholds(const cadmm_plan *plan, const cadmm_plan *whole, const float *given,
                              float *thresholds) {
  float nats = logf(looks_of(plan) / looks_of(whole));
  thresholds[0] = larger(given[0] + nats, 1);
  for (int k = 1; k <= plan->model.max_targets; k++) {
    float left = noise_samples(plan, k);
    thresholds[k] = larger(given[k] * left + nats, 1) / left;
  }
}

/* Makes the job one of its other channels alone, and returns their plan, or NULL if they are too
 * few. What it makes lies in w->rest. */
static const cadmm_plan *leave_out(const cadmm_plan *whole, workspace *w, cadmm_job *job) {
  if (AXES > 1 || !job->gaps.max_targets) return NULL;
  const cadmm_model *model = &whole->model;
  cadmm_plan *plan = take(&w->rest, sizeof *plan);
  int32_t *positions = take(&w->rest, model->channels * sizeof *positions);
  float *iq = take(&w->rest, 4 * model->channels * sizeof *iq);
  float *correction = model->correction ? iq + 2 * model->channels : NULL;
  int kept = 0;
  for (int m = 0; m < model->channels; m++) {
    positions[kept] = model->positions[m];
    memcpy(iq + 2 * kept, job->iq + 2 * m, 2 * sizeof *iq);
    if (correction) memcpy(correction + 2 * kept, model->correction + 2 * m, 2 * sizeof *iq);
    kept += !job->gaps.missing[m];
  }
  *plan = *whole;
  plan->model.channels = kept;
  plan->model.positions = positions;
  plan->model.correction = correction;
  plan->model.layers = 0;
  plan->model.max_targets = job->gaps.max_targets;
  prepare_lattice(plan);
  lay_out_fit(plan, &w->rest);
  plan->reach = take(&w->rest, 2 * model->grid_size * sizeof(float));
  prepare_fit(plan);
  transform_reach(plan, w);

  float *thresholds = take(&w->rest, (plan->model.max_targets + 1) * sizeof *thresholds);
  adjust_thresholds(plan, whole, job->options.thresholds, thresholds);
  job->options.thresholds = thresholds;
  job->iq = iq;
  return plan;
}

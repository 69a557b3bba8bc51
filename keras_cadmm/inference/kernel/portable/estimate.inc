/* From snapshots to their lists of targets, through all stages. */

/* Returns whether there is anything to search. */
static int begin_row(const workspace *w, const cadmm_job *job, row *r) {
  const cadmm_plan *plan = r->plan;
  r->rms = plan ? load_snapshot(plan, job->iq, r->snapshot.samples) : -1;
  *job->targets = (cadmm_targets){.valid = r->rms >= 0};
  if (job->spectrum && r->rms <= 0)
    memset(job->spectrum, 0, 2 * sizeof(float) * plan->model.grid_size);
  if (r->rms <= 0) return 0;

  searcher *s = &r->search;
  make_criterion(plan, &job->options, &job->policy, r->rms, &r->c);
  fit *start = begin_search(plan, &r->c, &r->snapshot, s);
  /* The best single target is the beamformer's peak, where an empty start begins. */
  s->is_started = plan->model.layers && job->options.count != 1;
  if (s->is_started || job->spectrum) run_network(plan, w, r->snapshot.samples, 1);
  if (job->spectrum) write_spectrum(plan, w, r->rms, job->spectrum);
  if (s->is_started) start_from_peaks(plan, w, start);
  copy_fit(&r->start, start);
  /* A start may lack strong targets on a plane's coarse grid, and in a crowd. On an array with
   * holes, the wider search sees to a crowd. */
  int is_crowd = plan->sparseness <= 1 && 2 * start->count >= plan->model.max_targets;
  s->may_be_masked = r->c.thermal == 0 && (AXES > 1 || !s->is_started || is_crowd);
  return 1;
}

void cadmm_estimate_jobs(const cadmm_plan *plan, void *scratch, const cadmm_job *jobs, int number) {
  workspace w = lay_out(plan, scratch);
  row *rows = take(&w.rest, number * sizeof *rows), *chosen[CADMM_ROWS];
  searcher *searches[CADMM_ROWS];
  int searched = 0, widened = 0, polished = 0;
  for (int i = 0; i < number; i++) {
    cadmm_job job = jobs[i];
    row *r = rows + i;
    r->plan = job.gaps.missing ? leave_out(plan, &w, &job) : plan;
    r->snapshot = (observed){r->plan, take(&w.rest, 2 * plan->vectors * sizeof(cvec))};
    r->weighed = (observed){r->plan, r->snapshot.samples + plan->vectors};
    r->effort = within(job.policy.effort, CADMM_MAX_EFFORT);
    if (begin_row(&w, &job, r)) searches[searched++] = &r->search;
  }
  run_searches(plan, &w, searches, searched);
  for (row *r = rows; r < rows + number; r++) {
    if (r->rms <= 0) continue;
    copy_fit(&r->best, &r->search.best);
    r->lowest = r->search.lowest;
    r->start.residual = r->search.first_residual;
    /* Without holes, no sidelobe misleads the search. */
    if (r->effort && r->plan->sparseness > 1) chosen[widened++] = r;
  }
  if (widened) widen(plan, w, chosen, widened);
  for (row *r = rows; r < rows + number; r++) {
    if (r->rms <= 0) continue;
    r->v = judge(r->plan, &w, &r->c, &r->best);
    if (r->c.error > 0 && r->best.count > 1) chosen[polished++] = r;
    else take_last_step(r->plan, &r->best);
  }
  if (polished) polish(plan, &w, chosen, polished);
  for (row *r = rows; r < rows + number; r++) {
    if (r->rms <= 0) continue;
    const cadmm_job *job = jobs + (r - rows);
    job->targets->noise_variance = within_range(noise_of(r->plan, &r->best) * r->rms * r->rms);
    job->targets->saturated = r->v.saturated;
    report(r->plan, &r->c, r->v, &r->best, r->rms, job->policy.min_count, job->targets);
  }
}

void cadmm_estimate_with(const cadmm_plan *plan, void *scratch, const float *iq,
                         const cadmm_options *options, const cadmm_policy *policy,
                         cadmm_targets *targets) {
  cadmm_job job = {.iq = iq, .options = *options, .policy = *policy, .targets = targets};
  cadmm_estimate_jobs(plan, scratch, &job, 1);
}

void cadmm_estimate(const cadmm_plan *plan, void *scratch, const float *iq,
                    const cadmm_options *options, cadmm_targets *targets) {
  static const cadmm_policy policy = CADMM_POLICY;
  cadmm_estimate_with(plan, scratch, iq, options, &policy, targets);
}

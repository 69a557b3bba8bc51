/* From a block of snapshots to its list of targets, through all stages. */

/* The best fit so far, and its cost. */
typedef struct {
  fit best;
  float lowest;
} record;

/* Fits the targets of `start`, and then searches on for so many more fits. */
static void search_from(const cadmm_plan *plan, const workspace *w, const criterion *c,
                        const fit *start, int more, record *r) {
  searcher s, *live = &s;
  copy_fit(begin_search(plan, c, w->data, &s), start);
  s.may_be_masked = 1;
  s.moves = 1 + more;
  run_searches(plan, w, &live, 1);
  if (s.lowest >= r->lowest - (s.best.count == r->best.count ? NEGLIGIBLE_NATS : 0)) return;
  copy_fit(&r->best, &s.best);
  r->lowest = s.lowest;
}

/* Two coherent sources inside a beamwidth leave a residual whose peaks are elsewhere. So each
 * target is tried as two, along each axis. A list that grows too long loses its weakest. */
static void try_splits(const cadmm_plan *plan, const workspace *w, const criterion *c, record *r) {
  fit whole, split;
  copy_fit(&whole, &r->best);
  if (whole.count == plan->model.max_targets || c->most < 2) return;
  for (int i = 0; i < AXES * whole.count; i++) {
    point step = {{0}}, middle = whole.targets[i / AXES].frequency;
    step.along[i % AXES] = UNRESOLVED_BEAMWIDTHS / sqrtf(plan->metric[i % AXES][i % AXES]);
    copy_fit(&split, &whole);
    split.targets[i / AXES].frequency = moved(plan, middle, step, -0.5f);
    split.targets[split.count++].frequency = moved(plan, middle, step, 0.5f);
    search_from(plan, w, c, &split, split.count > c->most, r);
  }
}

/* Grows a beam from nothing until it is hopeless. Its lists have had only one step each, so the
 * best few of each length are fitted to the end. */
static void try_beam(const cadmm_plan *plan, const workspace *w, const criterion *c, int width,
                     record *r) {
  beam b = {.nodes = w->nodes, .parents = w->nodes + width + 1};
  queue q = {.number = 0};
  fit f;
  clear_fit(&f, w->data);
  begin_beam(plan, w, &q, &b, &f, width);
  fit_children(plan, w, &q);
  while (b.count < c->most) {
    grow(plan, w, &q, &b);
    fit_children(plan, w, &q);
    if (!b.number) break;
    for (int i = 0; i < b.number && i * i < width && b.count >= c->fewest; i++) {
      unpack(&b, b.nodes + i, b.count, &f);
      if (lag_of(plan, c, &r->best, b.count, f.residual) < 1 || b.count == r->best.count)
        search_from(plan, w, c, &f, 0, r);
    }
    if (b.count > r->best.count &&
        (leftover_of(&r->best) <= 0 || lag_of(plan, c, &r->best, b.count, b.nodes->residual) > 1))
      break;
  }
}

/* Whether sidelobes may have misled the search. */
static int is_doubtful(const cadmm_plan *plan, const criterion *c, const record *r) {
  const fit *f = &r->best;
  if (4 * (f->count + 1) > plan->model.channels)
    return leftover_of(f) > 0 || f->count > f->snapshot->strong + 1;
  if (f->snapshot->strong)
    return !is_quiet(f) &&
           (f->count > f->snapshot->strong || leftover_of(f) > f->snapshot->plausible);
  int next = within(f->count + 1, c->most);
  float threshold = next ? c->penalty[next] - c->penalty[next - 1] : 0;
  return !is_quiet(f) &&
         f->snapshot->empty - r->lowest < CLEAR_THRESHOLDS * threshold * (f->count + 1);
}

/* The search, and then other lists for as long as the best one leaves room for more. `given` are
 * the coordinates of a start, which end with NaN; or NULL. */
static void find_targets(const cadmm_plan *plan, const workspace *w, const criterion *c, int effort,
                         const float *given, record *r) {
  int moves = plan->model.max_targets + MAX_ITERATIONS,
      may_widen = effort && plan->model.has_sidelobes;
  fit start;
  clear_fit(&start, w->data);
  clear_fit(&r->best, w->data);
  r->lowest = INFINITY;
  for (; given && start.count < c->most && !isnan(*given); given += AXES)
    memcpy(start.targets[start.count++].frequency.along, given, AXES * sizeof(float));
  if (start.count) search_from(plan, w, c, &start, moves, r);
  /* A start that explains the data needs no second opinion. */
  if (start.count && leftover_of(&r->best) <= 0 && 2 * r->best.count < plan->model.channels) return;
  clear_fit(&start, w->data);
  for (int round = 0; round < MAX_ITERATIONS; round++) {
    search_from(plan, w, c, &start, moves, r);
    float before = r->lowest;
    if (leftover_of(&r->best) > 0) try_splits(plan, w, c, r);
    if (r->lowest == before && may_widen && is_doubtful(plan, c, r))
      try_beam(plan, w, c, effort, r), may_widen = 0;
    if (r->lowest == before) break;
    copy_fit(&start, &r->best);
  }
}

/* Fits the best list with the weights that suit it, and takes the last small step. */
static void finish(const cadmm_plan *plan, const workspace *w, criterion *c, record *r) {
  fit *f = &r->best, next;
  if (weigh_for_count(w->data, f->count)) {
    c->fewest = c->most = f->count;
    r->lowest = INFINITY;
    search_from(plan, w, c, f, 0, r);
  }
  step_from(plan, f, 1, &next);
  if (is_negligible(plan, f, f->gain)) copy_fit(f, &next);
}

static void estimate(const void *memory, void *scratch, const general_job *job, size_t block) {
  const cadmm_plan *plan = plan_in(memory);
  size_t bytes, channels = plan->model.channels, values = 2 * channels * most_columns(plan, job);
  workspace w = lay_out(plan, job, scratch, &bytes);
  observed *d = w.data;
  general_result *out = memset(job->results + block, 0, sizeof *out);
  out->state = job->snapshots
                   ? load_snapshots(plan, &w, job->snapshots + block * values, (int)job->number)
                   : load_covariance(plan, &w, job->covariance + block * values, job->rounding);
  if (out->state != VALID || !d->number) return;
  d->snapshots = (float)job->number;
  find_live_channels(plan, &w);
  orthogonalise(plan, &w);
  d->thermal = job->known_noise
                   ? between((float)fmin(job->known_noise[block] / d->power, 1e6), FLT_MIN, 1e6f)
                   : 0;
  d->least_error = job->errors[2 * block], d->largest_error = job->errors[2 * block + 1];
  make_likelihood(plan, &w);

  criterion c;
  make_criterion(plan, d, job, block, &c);
  record r;
  const float *start = job->start ? job->start + block * job->most * AXES : NULL;
  find_targets(plan, &w, &c, within(job->effort, CADMM_MAX_EFFORT), start, &r);
  out->saturated = is_saturated(plan, &w, &c, &r.best);
  if (r.best.count) finish(plan, &w, &c, &r);
  report(plan, &w, &r.best, out);
}

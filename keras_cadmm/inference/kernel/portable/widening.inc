/* The wider search, for a crowded snapshot whose first fit is poor. `graph/widening.py` is its
 * readable twin. */

/* Each stage grows a beam from a seed, and then searches from the beam's most promising fit. */
enum { TWINS, FILL, HALF, ANEW, DONE };

/* Whether only the fit itself can tell if there is more in the snapshot than noise. */
static int is_unguided(const cadmm_plan *plan, const row *r) {
  return !r->c.is_counted && r->c.thermal == 0 &&
         (r->c.error == 0 || exceeds_noise(plan, &r->c, &r->best, EXPLAINED_DEVIATIONS));
}

/* How many targets the start suggests. A network may have missed a few. */
static int hint_of(const cadmm_plan *plan, const row *r) {
  if (!plan->model.layers) return r->effort / 2 > ASSUMED_TARGETS ? r->effort / 2 : ASSUMED_TARGETS;
  float lag = lag_of(plan, &r->c, &r->best, r->start.count, r->start.residual);
  return lag > HOPELESS_START_LAG ? 0 : r->start.count + LOOK_AHEAD_TARGETS;
}

/* Whether the snapshot may hold more than half of the targets that the array can resolve. */
static int is_crowded(const cadmm_plan *plan, const row *r) {
  int half = plan->model.max_targets / 2;
  return r->best.count > half || (AXES == 1 && is_unguided(plan, r) && hint_of(plan, r) > half);
}

static int is_poor(const cadmm_plan *plan, const row *r) {
  const criterion *c = &r->c;
  const fit *f = &r->best;
  float evidence = evidence_of(plan, c, f->count, f->residual);
  int is_quiet = evidence > 0 && noise_of(plan, f) < QUIET_NOISE_SHARE;
  if (is_unguided(plan, r)) return !is_quiet && !is_clear(plan, c, f);
  int leaves_more = exceeds_noise(plan, c, f, EXPLAINED_DEVIATIONS);
  if (c->is_counted) return leaves_more && !is_quiet;
  return leaves_more || (f->count == c->most && evidence <= 0) ||
         can_spare(plan, c, f, 1 / CLEAR_THRESHOLDS);
}

static int are_twins(const cadmm_plan *plan, point p, point q) {
  cvec sum = {{0}, {0}};
  for (int a = 0; a < AXES; a++) p.along[a] -= q.along[a];
  for (int i = 0; i < plan->vectors; i++) sum = add(sum, steering_of(plan, p, i));
  float re = sum_lanes(sum.re), im = sum_lanes(sum.im);
  float least = TWIN_CORRELATION * plan->model.channels;
  return re * re + im * im > least * least;
}

/* Leaves in `seed` the targets that have no twin. Returns whether any has one. A mere pair is left
 * to the plain search. */
static int take_out_twins(const cadmm_plan *plan, const fit *best, fit *seed) {
  if (best->count <= 2) return 0;
  clear_fit(seed, best->snapshot);
  for (const target *t = best->targets, *end = t + best->count; t < end; t++) {
    int is_single = 1;
    for (const target *other = best->targets; other < end && is_single; other++)
      is_single = other == t || !are_twins(plan, t->frequency, other->frequency);
    if (is_single) seed->targets[seed->count++] = *t;
  }
  return seed->count < best->count;
}

/* The best fit's `count` targets of most worth. If it lacks them, the start's strongest. */
static void make_seed(const row *r, int count, fit *seed) {
  int takes_start = r->best.count < count && r->best.count < r->start.count;
  copy_fit(seed, takes_start ? &r->start : &r->best);
  if (takes_start) seed->count = within(seed->count, count);
  while (seed->count > count) {
    int dropped = weakest(seed);
    seed->count--;
    for (int k = dropped; k < seed->count; k++) seed->targets[k] = seed->targets[k + 1];
  }
}

/* Returns 0 if the row needs no further stage. */
static int begin_stage(const cadmm_plan *plan, const workspace *w, queue *q, row *r) {
  fit seed;
  if (r->stage == TWINS && !take_out_twins(plan, &r->best, &seed)) r->stage = FILL;
  r->last = r->stage == TWINS ? r->best.count : r->depth;
  if (r->stage != TWINS) {
    if (r->stage == DONE || !is_crowded(plan, r) || !is_poor(plan, r)) return 0;
    /* What a fit of many targets leaves after two beams is nearly always noise. */
    if (r->stage == ANEW && is_unguided(plan, r) && 3 * r->best.count > r->last) return 0;
    int count = r->stage == FILL   ? r->last - LOOK_AHEAD_TARGETS
                : r->stage == HALF ? r->last / 2
                                   : 0;
    make_seed(r, within(count, r->last), &seed);
  }
  int width = r->stage == FILL ? 1 : r->stage == ANEW ? r->effort : (int)ceilf(sqrtf(r->effort));
  begin_beam(plan, w, q, &r->beam, &seed, width);
  begin_search(plan, &r->c, &r->snapshot, &r->search);
  r->hope = r->lowest;
  return 1;
}

/* The search will start from the beam's fit of least cost, or from its last if none beats the row's
 * best. Returns whether the beam grows on. */
static int review_beam(const cadmm_plan *plan, row *r) {
  const beam *b = &r->beam;
  fit f;
  if (!b->number) return 0;
  unpack(b, b->nodes, b->count, &f);
  int is_judged = r->stage != TWINS && is_unguided(plan, r);
  float lag = is_judged ? lag_of(plan, &r->c, &r->best, f.count, f.residual) : 0;
  float share = larger(FOLLOW_UP_SHARE * patience_of(plan), 2.f * r->effort / CADMM_MAX_EFFORT);
  if (lag > 1 || (f.count == r->last && lag > share)) r->stage = DONE;
  if (lag > 1) return 0;
  float cost = cost_of(plan, &r->c, &f, 0, 0);
  if (cost < r->hope || (f.count == r->last && r->hope == r->lowest && r->stage != DONE))
    copy_fit(r->search.trial, &f);
  r->hope = smaller(cost, r->hope);
  return f.count < r->last;
}

static void end_stage(row *r) {
  int is_better = r->search.lowest < r->lowest - NEGLIGIBLE_NATS;
  if (is_better) {
    copy_fit(&r->best, &r->search.best);
    r->lowest = r->search.lowest;
  }
  int repeats = r->stage == TWINS && is_better && ++r->rounds < MAX_ITERATIONS;
  r->stage += r->stage != DONE && !repeats;
}

/* One stage for each row. Leaves in the list those that had one, and returns their number. */
static int run_stage(const cadmm_plan *plan, const workspace *w, row **rows, int number) {
  row *growing[CADMM_ROWS];
  searcher *searches[CADMM_ROWS];
  queue q = {.number = 0};
  int begun = 0, searched = 0;
  for (int i = 0; i < number; i++) {
    growing[begun] = rows[begun] = rows[i];
    begun += begin_stage(rows[i]->plan, w, &q, rows[i]);
  }
  fit_children(plan, w, &q);
  for (int live = begun, left; live; live = left) {
    for (int i = 0; i < live; i++) grow(growing[i]->plan, w, &q, &growing[i]->beam);
    fit_children(plan, w, &q);
    for (int i = left = 0; i < live; i++) {
      growing[left] = growing[i];
      left += review_beam(growing[i]->plan, growing[i]);
    }
  }
  for (int i = 0; i < begun; i++)
    if (rows[i]->search.trial->count) searches[searched++] = &rows[i]->search;
  run_searches(plan, w, searches, searched);
  for (int i = 0; i < begun; i++) end_stage(rows[i]);
  return begun;
}

/* It overwrites the list. */
static void widen(const cadmm_plan *plan, workspace w, row **rows, int number) {
  for (int i = 0; i < number; i++) {
    row *r = rows[i];
    r->stage = AXES > 1 ? TWINS : FILL;
    r->depth = r->c.most;
    /* Where only missing channels make holes, a narrow beam for the first two targets finds nearly
     * all that the whole search does. That would take up to nine times the usual time. */
    if (plan->sparseness <= 1) {
      r->stage = ANEW;
      r->effort = (int)sqrtf(r->effort);
      r->depth = within(2, r->depth);
    }
    r->rounds = 0;
    r->beam.nodes = take(&w.rest, 2 * (r->effort + 1) * sizeof(node));
    r->beam.parents = r->beam.nodes + r->effort + 1;
  }
  while (number) number = run_stage(plan, &w, rows, number);
}

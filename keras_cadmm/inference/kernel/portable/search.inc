/* The choice of the targets: a bounded search for the fit of least cost. `graph/search.py` is
 * its readable twin.
 *
 * A search asks for one evaluation at a time, of its `trial`. So many searches can take turns, and
 * have their trials evaluated side by side.
 */

enum { PRUNE, GROW, SHRINK, ALONE };

static void drop(const fit *f, int dropped, fit *next) {
  next->count = f->count - 1;
  for (int k = 0; k < next->count; k++) next->targets[k] = f->targets[k + (k >= dropped)];
}

/* The weakest target of the unresolved pairs, which may be one target split in two; else of all. */
static int most_suspect(const cadmm_plan *plan, const fit *f) {
  const target *t = f->targets;
  int least = -1;
  for (int k = 1; k < f->count; k++)
    for (int l = 0; l < k; l++) {
      if (!are_within(plan, t[k].frequency, t[l].frequency, UNRESOLVED_BEAMWIDTHS)) continue;
      int weaker = t[k].worth < t[l].worth ? k : l;
      least = least < 0 || t[weaker].worth < t[least].worth ? weaker : least;
    }
  return least < 0 ? weakest(f) : least;
}

/* Adds a target at the residual's peak, unless that is too weak to be worth a fit. */
static int try_adding(const cadmm_plan *plan, const workspace *w, searcher *s, const fit *f) {
  const criterion *c = s->c;
  int is_masked = s->may_be_masked && !is_clear(plan, c, &s->best);
  int is_forced = f->count < c->fewest;
  int is_in_reach = s->added++ < LOOK_AHEAD_TARGETS;
  if (f->count >= c->most || !(is_forced || is_in_reach || is_masked)) return 0;
  float gain;
  point frequency = propose(plan, w, c, f, &gain);
  int is_worth =
      is_forced ||
      (is_in_reach && cost_of(plan, c, f, 1, gain / PROMISING_SHARE) < cost_of(plan, c, f, 0, 0)) ||
      (is_masked && lag_of(plan, c, &s->best, f->count + 1, f->residual - gain) < 1);
  if (!is_worth) return 0;
  copy_fit(s->trial, f);
  s->trial->targets[s->trial->count++].frequency = frequency;
  return 1;
}

/* On a plane, several waves can add up to exactly one other, so the best single target has its
 * turn. */
static int try_alone(const cadmm_plan *plan, const workspace *w, searcher *s) {
  if (AXES == 1 || !s->is_started || s->best.count < 2 || s->c->fewest > 1) return 0;
  float gain;
  clear_fit(s->trial, s->best.snapshot);
  s->trial->targets[0].frequency = propose(plan, w, s->c, s->trial, &gain);
  s->trial->count = 1;
  s->phase = ALONE;
  return 1;
}

/* Takes the fit that has settled, and makes the next one's start the trial. Returns 0 at the end.
 */
static int move(const cadmm_plan *plan, const workspace *w, searcher *s) {
  const criterion *c = s->c;
  fit *f = s->current, *best = &s->best, *next = s->trial;
  float cost = price(plan, w, c, f);
  int is_better = cost < s->lowest - (f->count == best->count ? NEGLIGIBLE_NATS : 0);
  if (is_better) {
    copy_fit(best, f);
    s->lowest = cost;
  }
  if (s->phase == ALONE) return 0;
  if (is_better) s->phase = PRUNE, s->added = 0;
  if (--s->moves == 0) return try_alone(plan, w, s);

  float ridge = ridge_after(plan, f);
  if (s->phase == PRUNE && !can_spare(plan, c, f, 1)) s->phase = GROW;
  if (s->phase == GROW && !try_adding(plan, w, s, f)) s->phase = SHRINK;
  if (s->phase == SHRINK) {
    /* Dropping what was just added would only lead back to the best fit. */
    int undoes = f->count == best->count + 1 && weakest(f) == best->count;
    if (undoes) f = best;
    if (f->count < best->count || f->count <= c->fewest) return try_alone(plan, w, s);
    if (f->count == best->count && !has_close_pair(plan, c, f) &&
        !can_spare(plan, c, f, 1 / CLEAR_THRESHOLDS))
      return try_alone(plan, w, s);
  }
  int tests_best = s->phase == SHRINK && f->count == best->count;
  if (s->phase != GROW) drop(f, tests_best ? most_suspect(plan, f) : weakest(f), next);
  next->ridge = ridge;
  return 1;
}

/* Takes the evaluated trial, and makes the next one. Returns 0 at the end.
 *
 * A fit has settled when a step would gain little against the noise, and its prior no longer stems
 * from a far poorer fit. A step that makes things worse is tried again, shorter. */
static int advance(const cadmm_plan *plan, const workspace *w, searcher *s) {
  fit *f = s->trial, *last = s->current;
  float ridge = f->ridge;
  if (!s->iterations++ || is_no_worse(f, last)) {
    s->current = f, s->trial = last;
    s->length = smaller(2 * s->length, 1);
  } else {
    f = last;
    s->length /= 4;
  }
  int is_settled = is_negligible(plan, f, s->length * f->gain) && ridge < 4 * ridge_after(plan, f);
  if (!is_settled && s->iterations < MAX_ITERATIONS) {
    step_from(plan, f, s->length, s->trial);
    return 1;
  }
  s->iterations = 0;
  s->length = 1;
  return move(plan, w, s);
}

/* Returns the empty fit that the search starts from. The caller may put frequencies in it. */
static fit *begin_search(const cadmm_plan *plan, const criterion *c, const observed *snapshot,
                         searcher *s) {
  s->c = c;
  s->current = s->fits, s->trial = s->fits + 1;
  clear_fit(s->current, snapshot);
  clear_fit(s->trial, snapshot);
  clear_fit(&s->best, snapshot);
  s->lowest = cost_of(plan, c, &s->best, 0, 0);
  s->length = 1;
  s->phase = PRUNE;
  s->moves = plan->model.max_targets + MAX_ITERATIONS;
  s->iterations = s->added = s->may_be_masked = s->is_started = 0;
  return s->trial;
}

/* Runs up to CADMM_ROWS searches to their ends. It overwrites the list. */
static void run_searches(const cadmm_plan *plan, const workspace *w, searcher **live, int number) {
  for (fit *trials[CADMM_ROWS]; number;) {
    int fitted = 0, left = 0;
    for (int i = 0; i < number; i++)
      if (live[i]->trial->count) trials[fitted++] = live[i]->trial;
      else clear_fit(live[i]->trial, live[i]->trial->snapshot);
    if (fitted) evaluate(plan, w, trials, fitted);
    for (int i = 0; i < number; i++) {
      live[left] = live[i];
      left += advance(plan_of(plan, live[i]->best.snapshot), w, live[i]);
    }
    number = left;
  }
}

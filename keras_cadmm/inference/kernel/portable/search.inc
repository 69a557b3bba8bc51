/* The choice of the targets: a bounded search for the fit of least cost. `graph/search.py` is
 * its readable twin.
 *
 * A search asks for one evaluation at a time, of its `trial`. So many searches can take turns, and
 * have their trials evaluated side by side.
 */

enum { PRUNE, GROW, SHRINK, ALONE };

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

/* Makes `next` the fit's targets. One that has not settled still takes its step. */
static void go_on_from(const cadmm_plan *plan, const fit *f, fit *next) {
  step_from(plan, f, !is_negligible(plan, f, f->gain), next);
}

/* Whether a target can go together with the weaker ones: the cost could spare it, none of those is
 * near enough to have taken its worth, and the `fewest` targets remain. */
static int is_needless(const cadmm_plan *plan, const criterion *c, const fit *f, int k,
                       int fewest) {
  const target *t = f->targets;
  int stronger = 0, has_weaker_neighbour = 0;
  for (int l = 0; l < f->count; l++) stronger += t[l].worth > t[k].worth;
  float loss = weight_of_target(c) * t[k].worth;
  if (stronger < fewest || !(cost_of(plan, c, f, -1, -loss) < f->cost)) return 0;
  for (int l = 0; l < f->count; l++)
    has_weaker_neighbour |= (l != k) & (t[l].worth <= t[k].worth) &
                            are_within(plan, t[k].frequency, t[l].frequency, 1);
  return !has_weaker_neighbour;
}

/* Makes `next` the fit without one target and without the needless ones. */
static void thin_out(const cadmm_plan *plan, const criterion *c, const fit *f, int dropped,
                     int fewest, fit *next) {
  int may_drop_more = f->count - 1 > fewest && f->count <= c->most, kept = 0;
  go_on_from(plan, f, next);
  for (int k = 0; k < f->count; k++) {
    next->targets[kept].frequency = next->targets[k].frequency;
    kept += k != dropped && !(may_drop_more && is_needless(plan, c, f, k, fewest));
  }
  next->count = kept;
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
  float hoped_residual = f->residual - gain - HOPED_GAINS * f->gain;
  int is_worth =
      is_forced ||
      (is_in_reach && cost_of(plan, c, f, 1, gain / PROMISING_SHARE) < f->cost) ||
      (is_masked && lag_of(plan, c, &s->best, f->count + 1, hoped_residual) < 1);
  if (!is_worth) return 0;
  go_on_from(plan, f, s->trial);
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
  if (s->first_residual < 0) s->first_residual = larger(f->residual - f->gain, 0);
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
  if (s->phase != GROW) {
    int tests_best = s->phase == SHRINK && f->count == best->count;
    int fewest = s->phase == PRUNE ? c->fewest : best->count;
    thin_out(plan, c, f, tests_best ? most_suspect(plan, f) : weakest(f), fewest, next);
  }
  next->ridge = ridge;
  return 1;
}

/* Whether the fit would not be the best one even with all that it can hope to gain. A nearly full
 * list leaves so few samples to the noise that it may creep a long way down, so it always settles.
 */
static int cannot_win(const cadmm_plan *plan, const workspace *w, const searcher *s, fit *f) {
  float hope = HOPED_GAINS * f->gain;
  int is_nearly_full = f->count + LOOK_AHEAD_TARGETS >= s->c->most;
  if (is_nearly_full || s->length < 1 || 2 * hope >= f->residual) return 0;
  weigh(plan, w, s->c, f);
  return cost_of(plan, s->c, f, 0, hope) > s->lowest;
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
  if (!is_settled && s->iterations < MAX_ITERATIONS && !cannot_win(plan, w, s, f)) {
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
  s->first_residual = -1;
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

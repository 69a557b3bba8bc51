/* The choice of the targets: a bounded search for the fit of least cost. `graph/search.py` is
 * its readable twin, and `fit_constants.py` explains the constants. */

#define MAX_ITERATIONS 10
#define EXTRA_MOVES 8
#define LOOK_AHEAD 2
#define PROMISING 0.7f
#define DOUBTFUL 3.0f
#define SMALLEST_SWAP 0.01f
#define BLIND_TARGETS 6
#define BLIND_RESIDUAL 0.25f

static int weakest(const fit *f) {
  int least = 0;
  for (int k = 1; k < f->count; k++) least = f->worth[k] < f->worth[least] ? k : least;
  return least;
}

/* Whether the fit would cost less without its weakest target, were that `share` times its worth. */
static int can_spare(const criterion *c, const fit *f, float share) {
  return f->count > 0 && cost_of(c, f, -1, -share * f->worth[weakest(f)]) < cost_of(c, f, 0, 0);
}

static void drop_weakest(fit *f) {
  int least = weakest(f);
  f->count--;
  for (int k = least; k < f->count; k++) f->frequency[k] = f->frequency[k + 1];
}

/* Adds a target at the residual's peak, unless that is too weak to be worth a fit. */
static int try_adding(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f,
                      int blind) {
  if (f->count == plan->model.max_targets) return 0;
  float gain;
  point frequency = scan_residual(plan, w, f, &gain);
  if (!blind && cost_of(c, f, 1, gain / PROMISING) >= cost_of(c, f, 0, 0)) return 0;
  f->frequency[f->count++] = frequency;
  return 1;
}

/* A full list costs less if one more target shows that it leaves no mere noise. */
static float overflow_of(const cadmm_plan *plan, const workspace *w, const criterion *c,
                         const fit *f) {
  int most = plan->model.max_targets;
  if (f->count < most || noise_samples(plan, most) <= 2 * most) return 0;
  float gain, last = c->penalty[most] - c->penalty[most - 1];
  if (c->weight > 0 || c->error > 0 || last <= 0 || last >= WRONG_COUNT / 2) return 0;
  scan_residual(plan, w, f, &gain);
  return smaller(logf(larger(1 - gain / larger(f->residual, c->floor), 0.5f)) + 2 * last, 0);
}

/* Replaces the fit by the best single target, if that costs less. Returns the lower cost. */
static float try_alone(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *best,
                       float lowest) {
  float gain;
  fit alone = {0};
  alone.frequency[0] = scan_residual(plan, w, &alone, &gain);
  alone.count = 1;
  settle(plan, w, &alone, FIRST_RIDGE, MAX_ITERATIONS);
  alone.misfit = misfit_of(plan, w, c, &alone);
  float cost = cost_of(c, &alone, 0, 0);
  if (cost < lowest) *best = alone;
  return smaller(cost, lowest);
}

/* Searches from the frequencies in `best`, and leaves the result there. Returns its cost. */
static float search(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *best,
                   int blind_targets) {
  enum { PRUNE, GROW, SHRINK } phase = PRUNE;
  fit current = *best;
  *best = (fit){.residual = 1, .misfit = 1};
  float lowest = cost_of(c, best, 0, 0), ridge = FIRST_RIDGE;
  int added = 0;
  for (int move = 0; move < plan->model.max_targets + EXTRA_MOVES; move++) {
    settle(plan, w, &current, ridge, MAX_ITERATIONS);
    current.misfit = misfit_of(plan, w, c, &current);
    float cost = cost_of(c, &current, 0, 0) + crowding_of(plan, c, &current);
    cost += overflow_of(plan, w, c, &current);
    if (cost < lowest - (current.count == best->count ? SMALLEST_SWAP : 0)) {
      *best = current;
      lowest = cost;
      phase = PRUNE;
      added = 0;
    }
    if (phase == PRUNE && !can_spare(c, &current, 1)) phase = GROW;
    ridge = ridge_for(plan, &current);
    if (phase == GROW) {
      int blind = current.count < blind_targets && best->residual > BLIND_RESIDUAL;
      if ((added++ >= LOOK_AHEAD && !blind) || !try_adding(plan, w, c, &current, blind))
        phase = SHRINK;
    }
    if (phase == SHRINK) {
      /* Dropping what was just added would only lead back to the best fit, unless the others
       * have changed places. */
      int undoes = current.count == best->count + 1 && weakest(&current) == best->count;
      if (undoes && 2 * (current.residual + current.worth[best->count]) > best->residual)
        current = *best;
      int doubtful = can_spare(c, &current, 1 / DOUBTFUL) || has_close_pair(plan, c, &current);
      if (current.count < best->count + !doubtful) break;
    }
    if (phase != GROW) drop_weakest(&current);
  }
  return AXES > 1 && best->count > 1 ? try_alone(plan, w, c, best, lowest) : lowest;
}

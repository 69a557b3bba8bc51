/* The choice of the targets: a bounded search for the fit of least cost. `graph/search.py` is
 * its readable twin, and `fit_constants.py` explains the constants. */

#define MAX_ITERATIONS 10
#define EXTRA_MOVES 8
#define FIRST_RIDGE 1e-3f
#define LOOK_AHEAD 2
#define PROMISING 0.7f
#define DOUBTFUL 3.0f
#define SMALLEST_SWAP 0.01f
#define BLIND_TARGETS 6
#define BLIND_RESIDUAL 0.25f
#define CROWDING 0.6f
#define INDEPENDENT_CHANNELS 30.0f
#define MODEL_ERROR 0.05f
#define WRONG_COUNT 100.0f

typedef struct {
  float weight; /* M over the noise variance if that is given, else 0 */
  float floor;
  float crowding;                       /* the most that a pair inside one beamwidth costs */
  float penalty[CADMM_MAX_TARGETS + 1]; /* for each number of targets */
} criterion;

static criterion make_criterion(const cadmm_plan *plan, const cadmm_options *options, float rms) {
  float channels = (float)plan->model.channels;
  criterion c = {0, plan->noise_floor, 0, {0}};
  if (options->count < 0 && options->noise_variance > 0)
    c.weight = channels / larger(smaller(options->noise_variance / rms / rms, 1e6f), c.floor);
  else if (options->count < 0)
    c.crowding = CROWDING * larger(1 - INDEPENDENT_CHANNELS / channels, 0);
  for (int k = 0; k <= plan->model.max_targets; k++) {
    if (options->count >= 0) c.penalty[k] = WRONG_COUNT * fabsf((float)(k - options->count));
    else if (k) c.penalty[k] = c.penalty[k - 1] + options->thresholds[c.weight > 0 ? 0 : k];
  }
  return c;
}

static float cost_of(const criterion *c, int count, float residual) {
  residual = larger(residual, c->floor);
  return (c->weight > 0 ? c->weight * residual : logf(residual)) + c->penalty[count];
}

INLINE int are_close(const cadmm_plan *plan, const fit *f, int k, int l) {
  return fabsf(wrap(f->frequency[k] - f->frequency[l])) < plan->beamwidth;
}

static int has_close_pair(const cadmm_plan *plan, const fit *f) {
  for (int k = 1; k < f->count; k++)
    for (int l = 0; l < k; l++)
      if (are_close(plan, f, k, l)) return 1;
  return 0;
}

static float crowding_of(const cadmm_plan *plan, const criterion *c, const fit *f) {
  float total = 0;
  for (int k = 1; c->crowding > 0 && k < f->count; k++) {
    for (int l = 0; l < k; l++) {
      if (!are_close(plan, f, k, l)) continue;
      float error = MODEL_ERROR * larger(strength_of(f, k), strength_of(f, l));
      total += smaller(c->crowding, error / larger(f->residual, c->floor));
    }
  }
  return total;
}

static int weakest(const fit *f) {
  int least = 0;
  for (int k = 1; k < f->count; k++) least = f->worth[k] < f->worth[least] ? k : least;
  return least;
}

/* Whether the fit would cost less without its weakest target, were that `share` times its worth. */
static int can_spare(const criterion *c, const fit *f, float share) {
  return f->count > 0 && cost_of(c, f->count - 1, f->residual + share * f->worth[weakest(f)]) <
                             cost_of(c, f->count, f->residual);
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
  float gain, frequency = scan_residual(plan, w, f, &gain);
  float hope = cost_of(c, f->count + 1, f->residual - gain / PROMISING);
  if (!blind && hope >= cost_of(c, f->count, f->residual)) return 0;
  f->frequency[f->count++] = frequency;
  return 1;
}

/* Searches from the frequencies in `best`, and leaves the result there. */
static void search(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *best) {
  enum { PRUNE, GROW, SHRINK } phase = PRUNE;
  fit current = *best;
  *best = (fit){.residual = 1};
  float lowest = cost_of(c, 0, 1), ridge = FIRST_RIDGE;
  int added = 0;
  for (int move = 0; move < plan->model.max_targets + EXTRA_MOVES; move++) {
    settle(plan, w, &current, ridge, MAX_ITERATIONS);
    float cost = cost_of(c, current.count, current.residual) + crowding_of(plan, c, &current);
    if (cost < lowest - (current.count == best->count ? SMALLEST_SWAP : 0)) {
      *best = current;
      lowest = cost;
      phase = PRUNE;
      added = 0;
    }
    if (phase == PRUNE && !can_spare(c, &current, 1)) phase = GROW;
    ridge = ridge_for(plan, &current);
    if (phase == GROW) {
      int blind =
          !plan->model.layers && current.count < BLIND_TARGETS && best->residual > BLIND_RESIDUAL;
      if ((added++ >= LOOK_AHEAD && !blind) || !try_adding(plan, w, c, &current, blind))
        phase = SHRINK;
    }
    if (phase == SHRINK) {
      /* Dropping what was just added would only lead back to the best fit. */
      if (current.count == best->count + 1 && weakest(&current) == best->count) current = *best;
      int doubtful = can_spare(c, &current, 1 / DOUBTFUL) || has_close_pair(plan, &current);
      if (current.count < best->count + !doubtful) break;
    }
    if (phase != GROW) drop_weakest(&current);
  }
}

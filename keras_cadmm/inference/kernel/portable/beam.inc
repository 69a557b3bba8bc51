/* The wider search, for a snapshot whose first fit is poor. `graph/widening.py` and
 * `graph/beam.py` are its readable twin, and `fit_constants.py` explains the constants. */

#define CHILDREN 1.5f
#define SAME_PLACE 0.3f
#define STEP_SHARE 0.8f
#define HOPE 0.1f
#define NOISE_DEVIATIONS 1.5f
#define QUIET 0.02f
#define CLEAR 2.0f
#define HOPELESS 8.0f
#define NEAR 0.7f
#define CROWD 3
#define TWINS 0.4f
#define TWIN_WIDTH 0.4f
#define TWIN_ROUNDS 3
#define STAGES 3
static const float STAGE_KEPT[STAGES] = {0.9f, 0.5f, 0.0f};
static const float STAGE_WIDTH[STAGES] = {0.01f, 0.3f, 1.0f};

typedef struct {
  const cadmm_plan *plan;
  const workspace *w;
  const criterion *c;
  const cadmm_options *options;
  fit *best;
  float lowest; /* its cost */
} wider_search;

/* A node with one more target, before it is fitted. */
typedef struct {
  float residual;
  point frequency;
  int parent;
} child;

/* Whether the start holds every strong target. On a plane's coarse grid it may not. */
static int is_guided(const cadmm_plan *plan) { return AXES == 1 && plan->model.layers; }

static int is_at_the_noise(const wider_search *s) {
  float samples = noise_samples(s->plan, s->best->count);
  float allowed = s->c->thermal * (1 + NOISE_DEVIATIONS / sqrtf(samples)) + 2 * s->c->error;
  return s->best->misfit * s->plan->model.channels / samples < allowed;
}

/* Whether only the fit itself can tell if there is more in the snapshot than noise. */
static int is_unguided(const wider_search *s) {
  return s->options->count < 0 && s->c->thermal == 0 && !is_at_the_noise(s);
}

static int is_good(const wider_search *s) {
  const fit *f = s->best;
  int most = s->plan->model.max_targets;
  int is_sure = AXES == 1 || s->options->count < 0; /* a plane's sidelobe can hold a given count */
  if (is_sure && !is_unguided(s) && 2 * f->count <= most) return 1;
  float evidence = evidence_of(s->c, s->options, f);
  int is_quiet = evidence > 0 && noise_of(s->plan, f) < QUIET;
  if (s->options->count >= 0) return is_quiet || is_at_the_noise(s);
  if (is_unguided(s))
    return is_quiet || evidence > CLEAR * s->options->thresholds[f->count + (f->count < most)];
  return is_at_the_noise(s) && (f->count < most || evidence > 0) &&
         !can_spare(s->c, f, 1 / DOUBTFUL);
}

static int has_same_targets(const cadmm_plan *plan, const fit *f, const node *other) {
  for (int k = 0; k < f->count; k++) {
    int found = 0;
    for (int l = 0; l < f->count; l++)
      found |= are_within(plan, f->frequency[k], other->frequency[l], SAME_PLACE);
    if (!found) return 0;
  }
  return 1;
}

static void unpack(const node *n, int count, fit *f) {
  f->count = count;
  f->misfit = f->residual = n->residual;
  memcpy(f->frequency, n->frequency, sizeof f->frequency);
  memcpy(f->re, n->re, sizeof f->re);
  memcpy(f->im, n->im, sizeof f->im);
}

/* Takes one step from f, and puts it among `nodes`, best first. Returns their new number. */
static int fit_and_keep(const wider_search *s, fit *f, float ridge, node *nodes, int number,
                        int width) {
  for (int i = 0; i < number; i++)
    if (has_same_targets(s->plan, f, nodes + i)) return number;
  evaluate(s->plan, s->w, f, ridge);
  if (number == width && f->residual - f->gain > nodes[number - 1].residual) return number;
  fit trial = *f;
  take_step(&trial, 1);
  evaluate(s->plan, s->w, &trial, ridge_for(s->plan, f));
  const fit *kept = trial.residual < f->residual ? &trial : f;
  float residual = larger(kept->residual - STEP_SHARE * kept->gain, s->c->floor);

  int at = 0;
  while (at < number && !has_same_targets(s->plan, kept, nodes + at)) at++;
  if (at < number && nodes[at].residual <= residual) return number;
  number += at == number && number < width;
  for (; at > 0 && nodes[at - 1].residual > residual; at--) nodes[at] = nodes[at - 1];
  nodes[at].residual = residual;
  memcpy(nodes[at].frequency, kept->frequency, sizeof kept->frequency);
  memcpy(nodes[at].re, kept->re, sizeof kept->re);
  memcpy(nodes[at].im, kept->im, sizeof kept->im);
  return number;
}

/* Puts the peaks of a node's residual among the `most` best children. Returns their new number. */
static int add_children(const wider_search *s, const fit *f, int parent, child *pool, int number,
                        int most) {
  float highest;
  scan_residual(s->plan, s->w, f, &highest);
  for (int i = 0; i < s->plan->fft.vectors; i++) {
    float least = number == most ? f->residual - pool[most - 1].residual : 0;
    for (unsigned lanes = candidates(s->w, i, larger(least, highest / 4)); lanes; lanes &= lanes - 1) {
      int n = i * LANES + __builtin_ctz(lanes);
      if (!is_peak(s->plan, s->w->levels, n)) continue;
      float residual = f->residual - s->w->levels[n];
      int at = number;
      for (; at > 0 && pool[at - 1].residual > residual; at--) pool[at] = pool[at - 1];
      pool[at] = (child){residual, peak_frequency(s->plan, s->w, n), parent};
      number += number < most;
    }
  }
  return number;
}

/* The best fits with one target more than `nodes`. Returns how many there are in `next`. */
static int grow(const wider_search *s, const node *nodes, int number, int count, node *next,
                int width) {
  child pool[2 * CADMM_MAX_EFFORT];
  fit f = {0};
  int children = 0, kept = 0;
  for (int i = 0; i < number; i++) {
    unpack(nodes + i, count, &f);
    children = add_children(s, &f, i, pool, children, (int)(CHILDREN * width));
  }
  for (int i = 0; i < children; i++) {
    unpack(nodes + pool[i].parent, count, &f);
    float ridge = ridge_for(s->plan, &f);
    f.frequency[f.count++] = pool[i].frequency;
    kept = fit_and_keep(s, &f, ridge, next, kept, width);
  }
  return kept;
}

/* Grows `width` fits from `seed`, a target at a time. Returns whether a wider beam may do more. */
static int run_beam(wider_search *s, fit seed, int width, int stage) {
  int last = s->options->count < 0 ? s->plan->model.max_targets : s->options->count;
  node *nodes = s->w->nodes, *next = nodes + CADMM_MAX_EFFORT + 1;
  int number = fit_and_keep(s, &seed, FIRST_RIDGE, nodes, 0, width), is_near = 1;
  for (int count = seed.count + 1; count <= last; count++) {
    number = grow(s, nodes, number, count - 1, next, width);
    if (!number) return 0;
    node *swap = nodes;
    nodes = next;
    next = swap;

    fit f = {0};
    unpack(nodes, count, &f);
    if (is_unguided(s)) {
      float behind = evidence_of(s->c, s->options, s->best) - evidence_of(s->c, s->options, &f);
      float patience = AXES > 1 ? 2 : larger(s->plan->sparseness, 2);
      behind *= noise_samples(s->plan, count) / (HOPELESS * patience);
      if (behind > 1) return 0;
      is_near = behind < NEAR;
    }
    if (!(count == last && is_near) && cost_of(s->c, &f, 0, HOPE * f.residual) >= s->lowest)
      continue;
    float cost = search(s->plan, s->w, s->c, &f, 0);
    if (cost >= s->lowest - SMALLEST_SWAP) continue;
    *s->best = f;
    s->lowest = cost;
    if (is_good(s)) return 0;
  }
  if (stage == 1 && is_unguided(s) && 3 * s->best->count > last) return 0;
  return is_near || stage == 0;
}

/* The `count` targets that are worth most of the best fit, or else the start's strongest. */
static fit seed_of(const wider_search *s, const fit *start, int count) {
  if (is_guided(s->plan) && s->best->count < count) {
    fit seed = *start;
    seed.count = start->count < count ? start->count : count;
    return seed;
  }
  fit seed = *s->best;
  while (seed.count > count) {
    int least = weakest(&seed);
    drop_weakest(&seed);
    for (int k = least; k < seed.count; k++) seed.worth[k] = seed.worth[k + 1];
  }
  return seed;
}

static int are_twins(const cadmm_plan *plan, point p, point q) {
  cvec sum = {{0}, {0}};
  for (int a = 0; a < AXES; a++) p.along[a] -= q.along[a];
  for (int i = 0; i < vectors_for(plan->model.channels); i++)
    sum = add(sum, scale(phasor(turns_of(plan, p, i)), plan->occupied[i]));
  float re = sum_lanes(sum.re), im = sum_lanes(sum.im), least = TWINS * plan->model.channels;
  return re * re + im * im > least * least;
}

/* Takes out the targets that have a twin, and lets a beam put as many back. Returns whether that
 * gave a better fit. */
static int reseat(wider_search *s, int effort) {
  const fit *best = s->best;
  fit f = {0};
  for (int k = 0; k < best->count; k++) {
    int is_single = 1;
    for (int l = 0; l < best->count; l++)
      is_single &= l == k || !are_twins(s->plan, best->frequency[k], best->frequency[l]);
    if (is_single) f.frequency[f.count++] = best->frequency[k];
  }
  if (f.count == best->count) return 0;
  node *nodes = s->w->nodes, *next = nodes + CADMM_MAX_EFFORT + 1;
  int width = (int)(TWIN_WIDTH * effort + 0.99f);
  int number = fit_and_keep(s, &f, FIRST_RIDGE, nodes, 0, width);
  for (int count = f.count; count < best->count; count++) {
    if (!(number = grow(s, nodes, number, count, next, width))) return 0;
    memcpy(nodes, next, number * sizeof *nodes);
  }
  unpack(nodes, best->count, &f);
  float cost = search(s->plan, s->w, s->c, &f, 0);
  if (cost >= s->lowest - SMALLEST_SWAP) return 0;
  *s->best = f;
  s->lowest = cost;
  return 1;
}

static void widen(wider_search *s, const fit *start, int effort) {
  int most = s->plan->model.max_targets, last = s->options->count < 0 ? most : s->options->count;
  for (int round = 0; AXES > 1 && effort && round < TWIN_ROUNDS; round++)
    if (!reseat(s, effort)) break;
  if (!effort || is_good(s)) return;
  if (is_unguided(s) && is_guided(s->plan) && 2 * start->count < most) return;
  if (AXES > 1 && is_unguided(s) && s->best->count < CROWD) return;
  for (int stage = 0; stage < (s->plan->sparseness > 1 ? STAGES : 1); stage++) {
    fit seed = seed_of(s, start, (int)(STAGE_KEPT[stage] * last));
    if (!run_beam(s, seed, (int)(STAGE_WIDTH[stage] * effort + 0.99f), stage)) return;
  }
}

/* A beam: the few best fits of one number of targets, and the step to one target more.
 * `graph/beam.py` is its readable twin. */

/* A node with one more target, before it is fitted. */
typedef struct {
  float residual;
  point frequency;
  int parent;
} child;

static int has_same_targets(const cadmm_plan *plan, const fit *f, const node *other) {
  for (int k = f->count - 1; k >= 0; k--) {
    int found = 0;
    for (int l = 0; l < f->count; l++)
      found |=
          are_within(plan, f->targets[k].frequency, other->frequency[l], UNRESOLVED_BEAMWIDTHS);
    if (!found) return 0;
  }
  return 1;
}

static void unpack(const beam *b, const node *n, int count, fit *f) {
  clear_fit(f, b->snapshot);
  f->count = count;
  f->misfit = f->residual = n->residual;
  for (int k = 0; k < count; k++)
    f->targets[k] = (target){.frequency = n->frequency[k], .re = n->re[k], .im = n->im[k]};
}

/* Ranks the fit by the residual that its next step promises. Of two alike, the better one stays. */
static void keep(const cadmm_plan *plan, beam *b, const fit *f) {
  float residual = larger(f->residual - f->gain, least_residual(plan));
  if (b->number == b->width && b->nodes[b->number - 1].residual <= residual) return;
  int at = 0;
  while (at < b->number && !has_same_targets(plan, f, b->nodes + at)) at++;
  if (at < b->number && b->nodes[at].residual <= residual) return;
  b->number += at == b->number && b->number < b->width;
  for (; at > 0 && b->nodes[at - 1].residual > residual; at--) b->nodes[at] = b->nodes[at - 1];
  node *n = b->nodes + at;
  n->residual = residual;
  for (int k = 0; k < f->count; k++) {
    const target *t = f->targets + k;
    n->frequency[k] = t->frequency, n->re[k] = t->re, n->im[k] = t->im;
  }
}

/* The beams that wait for the first of w->children to be fitted, which takes LANES at a time. */
typedef struct {
  beam *owners[LANES];
  int number;
} queue;

/* Takes one step from each child, and offers it to its beam. */
static void fit_children(const cadmm_plan *plan, const workspace *w, queue *q) {
  fit *first[LANES], *second[LANES];
  if (!q->number) return;
  for (int i = 0; i < LANES; i++) first[i] = w->children + i, second[i] = first[i] + LANES;
  evaluate_abreast(plan, w, first, q->number);
  for (int i = 0; i < q->number; i++)
    step_from(plan_of(plan, first[i]->snapshot), first[i], 1, second[i]);
  evaluate_abreast(plan, w, second, q->number);
  for (int i = 0; i < q->number; i++) {
    const fit *better = second[i]->residual < first[i]->residual ? second[i] : first[i];
    keep(plan_of(plan, better->snapshot), q->owners[i], better);
  }
  q->number = 0;
}

/* Room for one more child of the beam. */
static fit *enqueue(const cadmm_plan *plan, const workspace *w, queue *q, beam *b) {
  if (q->number == LANES) fit_children(plan, w, q);
  q->owners[q->number] = b;
  return w->children + q->number++;
}

/* Puts the peaks of a node's residual among the `most` best children. Returns their new number. */
static int add_children(const cadmm_plan *plan, const workspace *w, const beam *b, int parent,
                        child *pool, int number, int most) {
  fit *f = w->children + LANES;
  unpack(b, b->nodes + parent, b->count, f);
  for (int i = 0, vectors = scan_all(plan, w, f); i < vectors; i++) {
    float least = number == most ? f->residual - pool[most - 1].residual : 0;
    for (unsigned lanes = candidates(w, i, least); lanes; lanes &= lanes - 1) {
      int n = i * LANES + __builtin_ctz(lanes), at = number;
      if (!is_peak(plan, w->levels, n)) continue;
      float residual = f->residual - w->levels[n];
      for (; at > 0 && pool[at - 1].residual > residual; at--) pool[at] = pool[at - 1];
      pool[at] = (child){residual, peak_frequency(plan, w, n), parent};
      number += number < most;
    }
  }
  return number;
}

/* Once the queue is fitted, the beam holds the seed's targets as its one node. */
static void begin_beam(const cadmm_plan *plan, const workspace *w, queue *q, beam *b,
                       const fit *seed, int width) {
  fit *f = enqueue(plan, w, q, b);
  copy_fit(f, seed);
  f->ridge = SMALLEST_PIVOT;
  b->snapshot = seed->snapshot;
  b->count = seed->count;
  b->width = width;
  b->number = 0;
}

/* Once the queue is fitted, the beam holds the best fits with one target more, if there are any. */
static void grow(const cadmm_plan *plan, const workspace *w, queue *q, beam *b) {
  child pool[2 * CADMM_MAX_EFFORT];
  int children = 0;
  for (int i = 0; i < b->number; i++)
    children = add_children(plan, w, b, i, pool, children, 2 * b->width - 1);
  node *parents = b->nodes;
  b->nodes = b->parents, b->parents = parents;
  b->number = 0;
  for (int i = 0; i < children; i++) {
    fit *f = enqueue(plan, w, q, b);
    unpack(b, parents + pool[i].parent, b->count, f);
    f->ridge = ridge_after(plan, f);
    f->targets[f->count++].frequency = pool[i].frequency;
  }
  b->count++;
}

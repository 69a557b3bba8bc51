/* What one more target would explain, in each direction of the grid. */

/* An orthonormal basis of the responses that `project` has left. */
static void make_basis(const cadmm_plan *plan, const workspace *w, const fit *f) {
  for (int l = 0, vectors = plan->vectors; l < f->count; l++)
    for (int i = 0; i < vectors; i++) {
      cvec sum = {{0}, {0}};
      for (int k = 0; k <= l; k++)
        sum = add(sum, multiply_conj(w->steering[k * vectors + i], dual_of(w, f, l, k)));
      w->basis[l * vectors + i] = sum;
    }
}

/* For LANES directions, the share of each response that the fit's own cannot imitate. */
INLINE vec reach_of(const cadmm_plan *plan, const workspace *w, int count, const cvec *table) {
  int channels = plan->model.channels;
  vec sum = {0};
  for (int k = 0; k < count; k++)
    sum += power(across(w->basis + k * plan->vectors, table, channels));
  return (float)w->data->rank / channels - sum / (float)(channels * channels);
}

/* Leaves the nats in w->levels, to first order. If only the top is wanted, directions that cannot
 * be the top get the lowest level, which saves their reach. */
static void scan(const cadmm_plan *plan, const workspace *w, const fit *f, int only_top) {
  const observed *d = f->snapshot;
  int channels = plan->model.channels, vectors = plan->vectors;
  project(plan, w, f);
  make_basis(plan, w, f);
  float usual = 0; /* what any direction takes of the residual */
  for (int c = 0; c < d->number; c++) {
    const cvec *from = w->residual + c / LANES * channels;
    cvec *to = w->roots + c * vectors;
    for (int m = 0; m < channels; m++)
      RE(to, m) = from[m].re[c % LANES], IM(to, m) = from[m].im[c % LANES];
    usual += w->weights[c] * w->left[c] / dimensions_of(d, f->count);
  }
  float top = -INFINITY;
  for (int i = 0; i < plan->grid_vectors; i++) {
    const cvec *table = plan->table + (size_t)i * channels;
    vec sum = {0}, *levels = (vec *)w->levels + i;
    for (int c = 0; c < d->number; c++)
      sum += w->weights[c] * power(across(w->roots + c * vectors, table, channels));
    sum /= (float)(channels * channels);
    *levels = splat(-FLT_MAX);
    if (only_top && !bits_of(sum >= top * SMALLEST_REACH_SHARE)) continue;
    vec reach = reach_of(plan, w, f->count, table);
    vec level = (sum - usual * reach) / maximum(reach, splat(SMALLEST_REACH_SHARE));
    ivec exists = (lane_numbers() < plan->model.bins - i * LANES) & (reach > 0.01f);
    *levels = choose(exists, maximum(level, splat(-FLT_MAX)), splat(-FLT_MAX));
    if (bits_of(*levels > top))
      for (int lane = 0; lane < LANES; lane++) top = larger(top, (*levels)[lane]);
  }
}

/* Returns the number of the levels' vectors. */
static int scan_all(const cadmm_plan *plan, const workspace *w, const fit *f) {
  scan(plan, w, f, 0);
  return plan->grid_vectors;
}

INLINE unsigned candidates(const workspace *w, int i, float least) {
  return bits_of(((vec *)w->levels)[i] > least);
}

INLINE int is_peak(const cadmm_plan *plan, const float *level, int n) {
  const int32_t *other = plan->model.neighbours + (size_t)n * plan->model.degree;
  for (int i = 0; i < plan->model.degree; i++)
    if (level[other[i]] > level[n]) return 0;
  return 1;
}

INLINE point peak_frequency(const cadmm_plan *plan, const workspace *w, int n) {
  return (void)w, bin_point(plan, n);
}

/* Where one more target would go, and what it would gain there if no other moved. */
static point propose(const cadmm_plan *plan, const workspace *w, const criterion *c, const fit *f,
                     float *gain) {
  (void)c;
  const observed *d = f->snapshot;
  int channels = plan->model.channels, top = 0;
  scan(plan, w, f, 1);
  for (int n = 1; n < plan->model.bins; n++) top = w->levels[n] > w->levels[top] ? n : top;
  const cvec *table = plan->table + (size_t)(top / LANES) * channels;
  float reach = larger(reach_of(plan, w, f->count, table)[top % LANES], 0.01f);
  for (int m = 0; m < channels; m++)
    RE(w->roots, m) = table[m].re[top % LANES], IM(w->roots, m) = table[m].im[top % LANES];
  for (int i = 0; i < d->vectors; i++) {
    vec taken = power(across(w->roots, w->residual + i * channels, channels));
    ((vec *)w->left)[i] =
        maximum(((vec *)w->left)[i] - taken / (reach * channels * channels), splat(0));
  }
  *gain = f->residual - appraise(plan, d, f->count + 1, w->left, w->weights).nats;
  return bin_point(plan, top);
}

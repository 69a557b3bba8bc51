/* The evaluation of a fit to several columns. Each lane holds one column. What does not depend on
 * the data is the same in all lanes. */

INLINE int pitch_of(const fit *f) { return (AXES + 2) * f->count + f->snapshot->vectors; }

/* Entry k of the l-th column of the inverse Cholesky factor, for k up to l. */
INLINE cvec dual_of(const workspace *w, const fit *f, int l, int k) {
  return w->matrix[(l + 1) * pitch_of(f) - f->count + k];
}

/* For LANES columns [M], the sums of conj(a) times each. */
INLINE cvec across(const cvec *a, const cvec *columns, int channels) {
  cvec even = {{0}, {0}}, odd = even;
  for (int m = 0; m + 1 < channels; m += 2) {
    even = add(even, multiply_conj(columns[m], splat_of(a, m)));
    odd = add(odd, multiply_conj(columns[m + 1], splat_of(a, m + 1)));
  }
  if (channels % 2)
    even = add(even, multiply_conj(columns[channels - 1], splat_of(a, channels - 1)));
  return add(even, odd);
}

/* Fills the workspace with the fit's responses, amplitudes, residuals and weights. */
static appraisal project(const cadmm_plan *plan, const workspace *w, const fit *f) {
  const observed *d = f->snapshot;
  int count = f->count, channels = plan->model.channels, vectors = plan->vectors;
  int y = BLOCKS * count, pitch = pitch_of(f);
  vec mean = splat(1.f / channels);
  for (int k = 0; k < count; k++)
    respond(plan, f->targets[k].frequency, w->steering + k * vectors,
            w->steering + (count + AXES * k) * vectors);
  for (int i = 0; d->rank < channels && i < y * vectors; i++)
    w->steering[i] = scale(w->steering[i], d->live[i % vectors]);
  for (int l = 0; l < count; l++) {
    cvec *column = w->matrix + l * pitch, *a = w->steering + l * vectors;
    for (int k = l; k < y; k++)
      column[k] = scale(inner(a, w->steering + k * vectors, vectors), mean);
    column[l].re += f->ridge;
    for (int i = 0; i < d->vectors; i++)
      column[y + i] = scale(across(a, d->columns + i * channels, channels), mean);
  }
  factor(w->matrix, count, AXES * count + d->vectors);
  for (int i = 0; i < d->vectors; i++) {
    cvec c[CADMM_MAX_TARGETS];
    for (int k = 0; k < count; k++) {
      c[k] = (cvec){{0}, {0}};
      for (int l = k; l < count; l++)
        c[k] = add(c[k], multiply_conj(w->matrix[l * pitch + y + i], dual_of(w, f, l, k)));
      w->amplitudes[k * d->vectors + i] = c[k];
    }
    vec energy = {0};
    for (int m = 0; m < channels; m++) {
      cvec r = d->columns[i * channels + m];
      for (int k = 0; k < count; k++) {
        const cvec *a = w->steering + k * vectors;
        r = subtract_multiple(r, RE(a, m), IM(a, m), c[k]);
      }
      w->residual[i * channels + m] = r;
      energy += power(r);
    }
    ((vec *)w->left)[i] = minimum(energy * mean, splat(1e6f)); /* which also replaces a NaN */
  }
  return appraise(plan, d, count, w->left, w->weights);
}

/* The sum over the columns of the weights, times conj(amplitude k), times amplitude l. */
INLINE cvec weighed(const workspace *w, const float *weights, int k, int l) {
  int vectors = w->data->vectors;
  cvec sum = {{0}, {0}};
  for (int i = 0; i < vectors; i++) {
    cvec product = multiply_conj(w->amplitudes[l * vectors + i], w->amplitudes[k * vectors + i]);
    sum = add(sum, scale(product, ((const vec *)weights)[i]));
  }
  return (cvec){splat(sum_lanes(sum.re)), splat(sum_lanes(sum.im))};
}

/* Entry k of the diagonal of the responses' inverse Gram matrix. */
INLINE float inverse_of(const workspace *w, const fit *f, int k) {
  vec sum = {0};
  for (int l = k; l < f->count; l++) sum += power(dual_of(w, f, l, k));
  return sum[0];
}

/* The weight that noise has in any one direction. It bends no fit, so no step may count it. */
INLINE float flat_weight(const cadmm_plan *plan, const observed *d, appraisal a) {
  return a.slope * a.noise / plan->model.channels * (1 - 1 / d->snapshots);
}

/* With P the projection off the responses, D^H P D and D^H P y, summed over the columns. */
static void make_normal_equations(const cadmm_plan *plan, const workspace *w, const fit *f,
                                  vec *unit) {
  int count = f->count, n = AXES * count, vectors = plan->vectors, channels = plan->model.channels;
  const cvec *derivatives = w->steering + count * vectors;
  vec mean = splat(1.f / channels);
  float push[AXES * CADMM_MAX_TARGETS];
  int held = 0;
  for (int k = 0; k < count; k++)
    unit[k] = 1 / square_root(weighed(w, w->curvature, k, k).re + 1e-20f);
  for (int j = 0; j < n; j++) {
    vec sum = {0};
    for (int i = 0, k = j / AXES; i < w->data->vectors; i++) {
      cvec along = across(derivatives + j * vectors, w->residual + i * channels, channels);
      sum +=
          ((vec *)w->weights)[i] * multiply_conj(along, w->amplitudes[k * w->data->vectors + i]).re;
    }
    push[j] = sum_lanes(sum) / channels;
    if (AXES == 1) held |= is_held(plan, f->targets[j].frequency, push[j]) << j;
  }
  for (int j = 0; j < n; j++) {
    int k = j / AXES;
    for (int i = j; i < n; i++)
      w->products[i] =
          scale(inner(derivatives + j * vectors, derivatives + i * vectors, vectors), mean);
    eliminate(w->products + j, w->matrix + count + j, pitch_of(f), count, n - j, 0);
    vec *column = w->normal + j * (2 * n + 1);
    for (int i = j; i < n; i++) {
      column[i] = multiply(w->products[i], weighed(w, w->curvature, k, i / AXES)).re * unit[k] *
                  unit[i / AXES];
      if (AXES == 1 && i > j && (held >> i | held >> j) & 1) column[i] = splat(0);
    }
    column[j] += SMALLEST_PIVOT;
    column[n] = unit[k] * (AXES == 1 && held >> j & 1 ? 0 : push[j]);
  }
}

static appraisal evaluate_one(const cadmm_plan *plan, const workspace *w, fit *f) {
  const observed *d = f->snapshot;
  appraisal a = project(plan, w, f);
  vec unit[CADMM_MAX_TARGETS], *weights = (vec *)w->weights;
  float flat = flat_weight(plan, d, a), least = 0.5f / sqrtf(d->snapshots);
  for (int i = 0; i < d->vectors; i++)
    ((vec *)w->curvature)[i] = maximum(weights[i] - flat, least * weights[i]);
  make_normal_equations(plan, w, f, unit);
  vec frequency_per_radian[AXES];
  for (int a = 0; a < AXES; a++) frequency_per_radian[a] = splat(plan->frequency_per_radian[a]);
  solve_step(frequency_per_radian, w, f->count, unit);
  f->residual = a.nats, f->misfit = a.leftover, f->weight = w->weights[0];
  f->gain = w->solution->gain[0];
  f->size = 0;
  for (int k = 0; k < f->count; k++) {
    target *t = f->targets + k;
    float size = weighed(w, w->weights, k, k).re[0];
    f->size += size / f->weight;
    t->re = w->amplitudes[k * d->vectors].re[0], t->im = w->amplitudes[k * d->vectors].im[0];
    t->worth = size / inverse_of(w, f, k) - flat;
    for (int i = 0; i < AXES; i++) t->step.along[i] = w->solution->targets[k].step[i][0];
    for (int i = 0; i < 2 * AXES - 1; i++) t->spread[i] = w->solution->targets[k].spread[i][0];
  }
  return a;
}

static void evaluate(const cadmm_plan *plan, const workspace *w, fit *const *fits, int number) {
  for (int i = 0; i < number; i++) evaluate_one(plan, w, fits[i]);
}
#define evaluate_abreast evaluate

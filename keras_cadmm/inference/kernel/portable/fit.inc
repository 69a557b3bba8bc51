/* The least-squares fit of a given number of targets, by Gauss-Newton steps on their frequencies
 * with the amplitudes solved for at each. `graph/fit.py` is its readable twin.
 */

/* A residual under this share of the targets' energy is lost in the rounding of their products. */
#define ROUNDING_LIMIT 1e-3f

/* The step that was too small to be worth another evaluation. Its gain is left in f->gain. */
static void take_last_step(const cadmm_plan *plan, fit *f) {
  if (!is_negligible(plan, f, f->gain)) {
    f->gain = 0;
    return;
  }
  step_from(plan, f, 1, f);
  f->gain = smaller(f->gain, f->residual);
  f->residual -= f->gain;
}

INLINE cvec steering_of(const cadmm_plan *plan, point frequency, int i) {
  return scale(phasor(turns_of(plan, frequency, i)), plan->occupied[i]);
}

/* Fills w->residual, and returns its energy. */
static float make_residual(const cadmm_plan *plan, const workspace *w, const fit *f) {
  vec energy = {0};
  for (int i = 0; i < plan->vectors; i++) {
    cvec r = f->snapshot->samples[i];
    for (const target *t = f->targets; t < f->targets + f->count; t++)
      r = subtract_multiple(r, t->re, t->im, steering_of(plan, t->frequency, i));
    w->residual[i] = r;
    energy += power(r);
  }
  return sum_lanes(energy) / plan->model.channels;
}

/* Weighs w->residual: what changes the channels' magnitudes has the share `magnitude` of the
 * variance, and counts the more, the smaller that is. A half changes nothing. */
static void weigh_residual(const cadmm_plan *plan, const workspace *w, const fit *f,
                           float magnitude) {
  for (int i = 0; i < plan->vectors; i++) {
    cvec r = w->residual[i], fitted = subtract(f->snapshot->samples[i], r);
    vec along = multiply_conj(r, fitted).re / (power(fitted) + 1e-12f);
    w->residual[i] =
        add(scale(fitted, 2 * (1 - 2 * magnitude) * along), scale(r, splat(2 * magnitude)));
  }
}

/* Lane by lane, the first `number` sums of conj(a) b: as it is, and times each of the moments. */
INLINE cvec *correlate(const vec *moments, const cvec *a, const cvec *b, int number, int vectors,
                       cvec *restrict out) {
  cvec sums[PRODUCTS] = {multiply_conj(b[0], a[0])};
  UNROLL for (int n = 1; n < number; n++) sums[n] = scale(sums[0], moments[n - 1]);
  for (int i = 1; i < vectors; i++) {
    cvec product = multiply_conj(b[i], a[i]);
    sums[0] = add(sums[0], product);
    UNROLL for (int n = 1; n < number; n++)
      sums[n] = add(sums[n], scale(product, moments[i * MOMENTS + n - 1]));
  }
  UNROLL for (int n = 0; n < number; n++) *out++ = sums[n];
  return out;
}

/* Writes the fit's inner products in the order of solve.inc, to every LANES-th vector of `out`. */
INLINE void make_products(const cadmm_plan *plan, const workspace *w, const fit *f, int groups,
                          int vectors, cvec *out) {
  const vec *moments = plan->moments;
  cvec *restrict steering = w->steering, *end = w->sums;
  int count = f->count;
  for (int k = 0; k < count; k++)
    for (int i = 0; i < vectors; i++)
      steering[k * vectors + i] = steering_of(plan, f->targets[k].frequency, i);
  for (int k = 0; k < count; k++) {
    const cvec *a = steering + k * vectors;
    end = correlate(moments, a, f->snapshot->samples, BLOCKS, vectors, end);
    for (int l = 0; l < k; l++)
      end = correlate(moments, a, steering + l * vectors, PRODUCTS, vectors, end);
  }
  for (int group = 0; group < groups; group++) {
    const cvec *sums = w->sums + group * LANES;
    ivec is_used = lane_numbers() < (int)(end - sums);
    cvec x = sums < end ? sum_each(sums) : (cvec){{0}, {0}};
    out[group * LANES] = (cvec){(vec)((ivec)x.re & is_used), (vec)((ivec)x.im & is_used)};
  }
}

static void take_solution(const cadmm_plan *plan, const workspace *w, int lane, fit *f) {
  const solution *s = w->solution;
  for (int k = 0; k < f->count; k++) {
    target *t = f->targets + k;
    t->re = s->targets[k].amplitude.re[lane];
    t->im = s->targets[k].amplitude.im[lane];
    t->worth = s->targets[k].worth[lane];
    UNROLL for (int a = 0; a < AXES; a++) t->step.along[a] = s->targets[k].step[a][lane];
    UNROLL for (int a = 0; a < 2 * AXES - 1; a++) t->spread[a] = s->targets[k].spread[a][lane];
  }
  f->size = s->size[lane];
  f->gain = s->gain[lane];
  f->residual = s->residual[lane];
  if (!(f->residual > ROUNDING_LIMIT * f->size))
    f->residual = smaller(make_residual(plan, w, f), 1e6f); /* which also replaces a NaN */
  f->misfit = f->residual;
}

/* For up to LANES fits, fills in all that follows from the snapshot, the frequencies and the ridge.
 */
static void evaluate_abreast(const cadmm_plan *plan, const workspace *w, fit *const *fits,
                             int number) {
  int count = 0;
  for (int lane = 0; lane < number; lane++)
    count = fits[lane]->count > count ? fits[lane]->count : count;
  int groups = vectors_for(products_before(count));
  vec ridge = splat(1), channels = splat((float)plan->model.channels);
  vec frequency_per_radian[AXES] = {{0}};
  for (int lane = 0; lane < number; lane++) {
    const cadmm_plan *own = fits[lane]->snapshot->plan;
    ridge[lane] = fits[lane]->ridge;
    channels[lane] = (float)own->model.channels;
    for (int a = 0; a < AXES; a++) frequency_per_radian[a][lane] = own->frequency_per_radian[a];
    /* A constant length lets the compiler drop the loops over the channels. */
    if (own->vectors == 1) make_products(own, w, fits[lane], groups, 1, w->products + lane);
    else if (own->vectors == 2) make_products(own, w, fits[lane], groups, 2, w->products + lane);
    else if (own->vectors == 4) make_products(own, w, fits[lane], groups, 4, w->products + lane);
    else make_products(own, w, fits[lane], groups, own->vectors, w->products + lane);
  }
  vec mean = 1 / channels;
  for (cvec *x = w->products; x < w->products + groups * LANES; x += LANES) {
    cvec square[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++) square[lane] = x[lane < number ? lane : 0];
    transpose(square);
    UNROLL for (int i = 0; i < LANES; i++) x[i] = scale(square[i], mean);
  }
  solve_amplitudes(plan, w, count, ridge);
  vec unit[CADMM_MAX_TARGETS];
  make_normal_equations(plan, w, count, unit);
  solve_step(frequency_per_radian, w, count, unit);
  for (int lane = 0; lane < number; lane++)
    take_solution(fits[lane]->snapshot->plan, w, lane, fits[lane]);
}

/* The same for up to CADMM_ROWS fits. Those with about as many targets go side by side. */
static void evaluate(const cadmm_plan *plan, const workspace *w, fit *const *fits, int number) {
  fit *sorted[CADMM_ROWS];
  if (number > LANES) {
    int places[CADMM_MAX_TARGETS + 2] = {0}, most = plan->model.max_targets;
    for (int i = 0; i < number; i++) places[most - fits[i]->count + 1]++;
    for (int k = 0; k < most; k++) places[k + 1] += places[k];
    for (int i = 0; i < number; i++) sorted[places[most - fits[i]->count]++] = fits[i];
    fits = sorted;
  }
  for (int first = 0; first < number; first += LANES)
    evaluate_abreast(plan, w, fits + first, number - first < LANES ? number - first : LANES);
}

/* The small linear systems of a fit, one in each lane. */

/* x - a conj(b) */
INLINE cvec less_product(cvec x, cvec a, cvec b) {
  return (cvec){x.re - a.re * b.re - a.im * b.im, x.im - a.im * b.re + a.re * b.im};
}

/* Takes from a column what the first `number` columns of `matrix` explain: each times the conjugate
 * of its own first entry. Column m ends `step` m entries later than the first. */
INLINE void eliminate(cvec *restrict column, const cvec *matrix, int pitch, int number, int length,
                      int step) {
  int m = 0;
  /* Two at a time halves the stores, which are what limits it. */
  for (; m + 1 < number; m += 2, matrix += 2 * pitch, length += 2 * step) {
    const cvec *second = matrix + pitch;
    cvec f = matrix[0], g = second[0];
    for (int r = 0; r < length; r++)
      column[r] = less_product(less_product(column[r], matrix[r], f), second[r], g);
    if (step) column[length] = less_product(column[length], second[length], g);
  }
  if (m == number) return;
  cvec f = matrix[0];
  for (int r = 0; r < length; r++) column[r] = less_product(column[r], matrix[r], f);
}

INLINE vec pivot_of(vec diagonal) {
  return 1 / square_root(maximum(diagonal, splat(SMALLEST_PIVOT)));
}

/* Cholesky's method, column by column. The first n rows hold the lower half of the inner products
 * of n vectors, and the next hold `others` vectors' products with them. Each row becomes its
 * vector's coordinates in an orthonormal basis. Then follow n more rows, for the dual vectors,
 * whose own inner products are the inverse matrix. Dual vector k has coordinates from column k on.
 */
static void factor(cvec *matrix, int n, int others) {
  for (int l = 0, pitch = 2 * n + others; l < n; l++) {
    cvec *column = matrix + l * pitch + l;
    for (int k = 0; k <= l; k++) column[n + others - k] = (cvec){splat(k == 0), {0}};
    eliminate(column, matrix + l, pitch, l, n + others + 1 - l, 1);
    vec pivot = pivot_of(column[0].re);
    for (int r = 1; r <= n + others; r++) column[r] = scale(column[r], pivot);
  }
}

static void factor_real(vec *matrix, int n, int others) {
  for (int l = 0, pitch = 2 * n + others; l < n; l++) {
    vec *restrict column = matrix + l * pitch + l;
    for (int k = 0; k <= l; k++) column[n + others - k] = splat(k == 0);
    for (int m = 0; m < l; m++) {
      const vec *earlier = matrix + m * pitch + l, f = *earlier;
      for (int r = 0; r <= n + others - l + m; r++) column[r] -= earlier[r] * f;
    }
    vec pivot = pivot_of(column[0]);
    for (int r = 1; r <= n + others; r++) column[r] *= pivot;
  }
}

/* The Gauss-Newton step, its gain, and the frequencies' covariances, from w->normal. */
static void solve_step(const vec *frequency_per_radian, const workspace *w, int count,
                       const vec *unit) {
  int n = AXES * count, pitch = 2 * n + 1;
  vec gain = {0};
  factor_real(w->normal, n, 1);
  for (int k = 0; k < count; k++) {
    UNROLL for (int a = 0; a < AXES; a++) {
      int i = AXES * k + a;
      const vec *at = w->normal + i * pitch + n;
      vec step = {0}, spread[AXES] = {{0}}, own = unit[k] * frequency_per_radian[a];
      for (gain += *at * *at; at < w->normal + n * pitch; at += pitch) {
        step += at[0] * at[1 + i];
        UNROLL for (int b = 0; b <= a; b++) spread[b] += at[1 + i] * at[1 + AXES * k + b];
      }
      /* The limits also replace a NaN. */
      w->solution->targets[k].step[a] = maximum(minimum(own * step, splat(1e6f)), splat(-1e6f));
      UNROLL for (int b = 0; b <= a; b++) w->solution->targets[k].spread[a + b] =
          own * unit[k] * frequency_per_radian[b] * spread[b];
    }
  }
  w->solution->gain = gain;
}

/* The linear algebra of a fit, for LANES fits side by side: every vector holds one number of each.
 *
 * No lane touches another, and a fit with fewer targets is padded with zeros, which change no sum.
 * So a result does not depend on the fits beside it.
 */

/* A target has one steering vector a, and for each axis its derivative: a times that axis's slopes.
 * Target k brings the inner products of these with the snapshot, and then with those of each
 * earlier target. Two targets' products depend only on which slopes they hold, so there are
 * PRODUCTS. */
#define BLOCKS (AXES + 1)
#define PRODUCTS (MOMENTS + 1)

INLINE int products_before(int k) { return BLOCKS * k + PRODUCTS * k * (k - 1) / 2; }

/* The mean of conj(vector p of target k) times (vector q of target l). Vector 0 is a itself. */
INLINE cvec product_of(const cadmm_plan *plan, const cvec *products, int k, int p, int l, int q) {
  if (k == l) return (cvec){splat(p == q ? 1 : p && q ? plan->correlation : 0), {0}};
  int low = p < q ? p : q, slopes = low * (2 * BLOCKS - low - 1) / 2 + p + q - low;
  cvec x = products[products_before(k > l ? k : l) + BLOCKS + PRODUCTS * (k > l ? l : k) + slopes];
  return (cvec){x.re, k > l ? x.im : -x.im};
}

/* The amplitudes, from w->products. Leaves in the rows of w->matrix the coordinates of the steering
 * vectors, of their derivatives target by target, and of the snapshot. */
static void solve_amplitudes(const cadmm_plan *plan, const workspace *w, int count, vec ridge) {
  int y = BLOCKS * count, pitch = y + 1 + count;
  for (int l = 0; l < count; l++) {
    cvec *column = w->matrix + l * pitch;
    for (int k = 0; k < count; k++) {
      if (k >= l) column[k] = product_of(plan, w->products, l, 0, k, 0);
      UNROLL for (int a = 0; a < AXES; a++)
        column[count + AXES * k + a] = product_of(plan, w->products, l, 0, k, a + 1);
    }
    column[l].re += ridge;
    column[y] = w->products[products_before(l)];
  }
  factor(w->matrix, count, AXES * count + 1);

  vec size = {0}, explained = {0};
  for (int k = 0; k < count; k++) {
    cvec c = {{0}, {0}};
    vec inverse = {0};
    for (const cvec *at = w->matrix + k * pitch + y; at < w->matrix + count * pitch; at += pitch) {
      c = add(c, multiply_conj(at[0], at[1 + k]));
      inverse += power(at[1 + k]);
    }
    w->solution->targets[k].amplitude = c;
    w->solution->targets[k].worth = power(c) / inverse;
    size += power(c);
    explained += power(w->matrix[k * pitch + y]);
  }
  w->solution->size = size;
  w->solution->residual = 1 - explained - ridge * size;
}

/* With P the projection off the steering vectors, D^H P D and D^H P y. Each frequency is scaled by
 * its amplitude, which brings the diagonal near 1. `unit` undoes that. */
static void make_normal_equations(const cadmm_plan *plan, const workspace *w, int count,
                                  vec *unit) {
  int n = AXES * count;
  cvec phase[CADMM_MAX_TARGETS], *left = w->sums;
  for (int k = 0; k < count; k++) {
    unit[k] = 1 / square_root(power(w->solution->targets[k].amplitude) + 1e-20f);
    phase[k] = scale(w->solution->targets[k].amplitude, unit[k]);
  }
  for (int j = 0; j < n; j++) {
    int k = j / AXES, p = j % AXES + 1;
    for (int i = j; i < n; i++)
      left[i] = product_of(plan, w->products, k, p, i / AXES, i % AXES + 1);
    left[n] = w->products[products_before(k) + p];
    eliminate(left + j, w->matrix + count + j, n + 2 * count + 1, count, n + 1 - j, 0);
    vec *column = w->normal + j * (2 * n + 1);
    for (int i = j; i < n; i++)
      column[i] = multiply(left[i], multiply_conj(phase[i / AXES], phase[k])).re;
    column[j] += SMALLEST_PIVOT;
    column[n] = multiply_conj(left[n], phase[k]).im;
  }
}

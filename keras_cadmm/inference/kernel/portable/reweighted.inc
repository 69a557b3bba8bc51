/* RADMM-Net, whose equations are in `networks/reweighted.py`. Its relaxation is part of the plan's
 * resolvents, so w->dual holds all of u' but the inverse FFT. w->last holds the last u in the same
 * order, and the two rows of w->levels take turns to hold |z| in the order of the bins.
 */

#define NEIGHBOURS 3

/* The share of u that the threshold keeps. Writes |z| to `next`. */
INLINE vec share_kept(cvec u, float beta, const float *weights, const float *last, float *next) {
  vec support = 1 + weights[0] * *(const vec *)last;
  UNROLL for (int d = 1; d <= NEIGHBOURS; d++)
    support += weights[d] * (*(const unaligned_vec *)(last - d) + *(const unaligned_vec *)(last + d));
  vec level = power(u), inverse = reciprocal_sqrt(1e-20f + level * support * support);
  vec kept = 1 - minimum(beta * inverse, splat(1));
  *(vec *)next = kept * level * inverse * (vec)((ivec)support & INT32_MAX);
  return kept;
}

/* As threshold_pass. After the last layer it leaves z, and begins no FFT. */
INLINE void reweighted_pass(const cadmm_plan *plan, const workspace *w, int layer, int radix,
                            int is_output) {
  const cadmm_model *model = &plan->model;
  int size = model->grid_size, part = plan->fft.vectors / radix;
  float *last = w->levels + layer % 2 * (size + 2 * LANES);
  float *next = w->levels + (1 - layer % 2) * (size + 2 * LANES);
  float weights[NEIGHBOURS + 1], beta = model->beta[layer];
  memcpy(weights, model->neighbour_weights + layer * (NEIGHBOURS + 1), sizeof weights);
  float relaxation = is_output ? 0 : model->steps[2 * layer];
  float momentum = is_output ? 0 : model->steps[2 * layer + 1];
  cvec *restrict state = w->state, *restrict dual = w->dual, *restrict earlier = w->last;
  for (int i = 0; i < part; i++, dual += radix, earlier += radix) {
    const cvec *twiddles = plan->fft.passes + i * (radix - 1);
    cvec x[4];
    UNROLL for (int k = 0; k < radix; k++) x[k] = state[i + k * part];
    butterfly(x, radix, twiddles, INVERSE);
    UNROLL for (int k = 0; k < radix; k++) {
      int bin = (i + k * part) * LANES;
      cvec u = add(x[k], dual[k]);
      vec kept = share_kept(u, beta, weights, last + bin, next + bin);
      x[k] = scale(u, kept);
      if (is_output) continue;
      x[k] = scale(u, 2 * kept - 1);
      cvec carried = scale(u, 1 + momentum - relaxation * kept);
      dual[k] = subtract(carried, scale(earlier[k], splat(momentum)));
      earlier[k] = u;
    }
    if (!is_output) butterfly(x, radix, twiddles, FORWARD);
    UNROLL for (int k = 0; k < radix; k++) state[i + k * part] = x[k];
  }
  ((vec *)next)[-1] = ((vec *)next)[plan->fft.vectors - 1];
  ((vec *)next)[plan->fft.vectors] = ((vec *)next)[0];
}

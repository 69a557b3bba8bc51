/* CADMM-Net. With G = rho (W + rho I)^-1 and the dual v = u - S(u), a layer is
 *
 *     u' = IFFT(G (FFT(u - 2 v) + FFT(A^H y) / rho)) + v
 *
 * Between layers, w->state holds the inverse FFT short of its last pass, and w->dual holds v in the
 * order in which that pass visits it.
 */

/* Sets of four vectors worked on side by side. Two need 32 vector registers. */
#if LANES == 16 || defined(__aarch64__)
#define BLOCKS_AT_ONCE 2
#else
#define BLOCKS_AT_ONCE 1
#endif

/* min(beta / |u|, 1): the share of u that the soft threshold removes. */
INLINE vec share_removed(cvec u, float beta) {
  return minimum(beta * reciprocal_sqrt(1e-20f + u.re * u.re + u.im * u.im), splat(1));
}

/* Ends one layer's inverse FFT, applies the threshold and begins the next FFT, in one pass. */
INLINE void threshold_pass(const fft_plan *fft, cvec *restrict state, cvec *restrict dual,
                           float beta, int radix) {
  enum { count = BLOCKS_AT_ONCE };
  int part = fft->vectors / radix;
  for (int i = 0; i < part; i += count, dual += count * radix) {
    const cvec *w = fft->passes + i * (radix - 1);
    cvec x[4 * count];
    UNROLL for (int k = 0; k < count * radix; k++) x[k] = state[i + k / radix + k % radix * part];
    UNROLL for (int b = 0; b < count; b++)
      butterfly(x + b * radix, radix, w + b * (radix - 1), INVERSE);
    UNROLL for (int k = 0; k < count * radix; k++) x[k] = add(x[k], dual[k]);
    UNROLL for (int k = 0; k < count * radix; k++) {
      cvec v = dual[k] = scale(x[k], share_removed(x[k], beta));
      x[k] = (cvec){x[k].re - 2 * v.re, x[k].im - 2 * v.im};
    }
    UNROLL for (int b = 0; b < count; b++)
      butterfly(x + b * radix, radix, w + b * (radix - 1), FORWARD);
    UNROLL for (int k = 0; k < count * radix; k++) state[i + k / radix + k % radix * part] = x[k];
  }
}

/* Ends the FFT, applies G and begins the inverse FFT, `count` blocks at a time. */
INLINE void solve_pass(const fft_plan *fft, cvec *restrict state, const cvec *g,
                       const cvec *data, float inverse_rho, int count) {
  for (int at = 0; at < fft->vectors; at += 4 * count) {
    cvec x[4 * BLOCKS_AT_ONCE];
    EACH(1) x[b] = state[at + b];
    transform_blocks(fft, x, count);
    EACH(1) x[b] = multiply(add(x[b], scale(data[at + b], splat(inverse_rho))), g[at + b]);
    invert_blocks(fft, x, count);
    EACH(1) state[at + b] = x[b];
  }
}

INLINE void run_layers(const cadmm_plan *plan, const workspace *w, int radix) {
  const fft_plan *fft = &plan->fft;
  int part = fft->vectors / radix, reweights = plan->model.steps != NULL;
  if (reweights) {
    memset(w->last, 0, fft->vectors * sizeof(cvec));
    memset(w->levels + plan->model.grid_size + LANES, 0, (fft->vectors + 2) * sizeof(vec));
  }
  for (int layer = 0; layer < plan->model.layers; layer++) {
    if (layer && reweights) reweighted_pass(plan, w, layer, radix, 0);
    else if (layer) threshold_pass(fft, w->state, w->dual, plan->model.beta[layer], radix);
    if (part > 4) split_runs(fft, w->state, part);
    solve_pass(fft, w->state, plan->resolvents + layer * fft->vectors, w->data,
               1 / plan->model.rho[layer], radix > 1 ? BLOCKS_AT_ONCE : 1);
    if (part > 4) join_runs(fft, w->state, part);
  }
  if (reweights) {
    reweighted_pass(plan, w, plan->model.layers, radix, 1);
    return;
  }
  pass_of_radix(fft, w->state, fft->vectors, radix, INVERSE);
  for (int i = 0; i < part; i++) {
    for (int k = 0; k < radix; k++) {
      cvec u = add(w->state[i + k * part], w->dual[i * radix + k]);
      w->state[i + k * part] = scale(u, 1 - share_removed(u, plan->model.beta[plan->model.layers]));
    }
  }
}

/* Leaves the spectrum of `factor` times w->snapshot in w->state. */
static void run_network(const cadmm_plan *plan, const workspace *w, float factor) {
  const cadmm_model *model = &plan->model;
  scatter(plan, plan->network_bins, w->snapshot, factor * model->grid_size, w->data);
  memset(w->state, 0, plan->fft.vectors * sizeof(cvec));
  memset(w->dual, 0, plan->fft.vectors * sizeof(cvec));
  /* A constant radix lets the compiler keep each pass in registers. */
  int radix = radix_for(plan->fft.vectors);
  if (radix == 4) run_layers(plan, w, 4);
  else if (radix == 2) run_layers(plan, w, 2);
  else run_layers(plan, w, 1);
}

static void write_spectrum(const cadmm_plan *plan, const workspace *w, float factor,
                           float *spectrum) {
  for (int i = 0; i < plan->fft.vectors; i++, spectrum += 2 * LANES) {
    cvec x = scale(w->state[i], splat(factor));
    *(unaligned_vec *)spectrum = SHUFFLE(x.re, x.im, ZIP_LOW);
    *(unaligned_vec *)(spectrum + LANES) = SHUFFLE(x.re, x.im, ZIP_HIGH);
  }
}

void cadmm_spectrum(const cadmm_plan *plan, void *scratch, const float *iq, float *spectrum) {
  workspace w = lay_out(plan, scratch);
  float rms = load_snapshot(plan, &w, iq);
  if (rms <= 0 || !plan->model.layers) {
    memset(spectrum, 0, 2 * sizeof(float) * plan->model.grid_size);
    return;
  }
  run_network(plan, &w, plan->model.normalize ? 1 : rms);
  write_spectrum(plan, &w, plan->model.normalize ? rms : 1, spectrum);
}

/* CADMM-Net. With G = rho (W + rho I)^-1 and the dual v = u - S(u), a layer is
 *
 *     u' = IFFT(G (FFT(u - 2 v) + FFT(A^H y) / rho)) + v
 *
 * Between layers, w->state holds the inverse FFT short of its last pass. w->dual holds u and
 * w->levels the share of it that is v, both in the order in which that pass visits them.
 */

INLINE vec level_of(cvec u) { return 1e-20f + u.re * u.re + u.im * u.im; }

/* min(beta / |u|, 1), from |u|^2: the share of u that the soft threshold removes. */
INLINE vec share_removed(vec level, float beta) {
  return minimum(over_root(beta, level), splat(1));
}

enum { FIND_SHARES, BEGIN_FORWARD };

/* The steps from `first` to `last` between two layers' FFTs. The first ends the inverse FFT. */
INLINE void threshold_pass(const fft_plan *fft, const workspace *w, float beta, int radix,
                           int first, int last) {
  int part = fft->vectors / radix, count = radix == 1 ? 4 : (4 << LONG_PASSES) / radix;
  cvec *restrict state = w->state, *restrict dual = w->dual;
  vec *restrict levels = (vec *)w->levels;
  const cvec *twiddles = fft->passes;
#define EACH_VECTOR UNROLL for (int k = 0; k < count * radix; k++)
#define EACH_BUTTERFLY UNROLL for (int b = 0; b < count; b++)
  for (int i = 0; i < part; i += count) {
    cvec x[8];
    vec shares[8];
    if (first == FIND_SHARES) {
      EACH_VECTOR x[k] = state[i + k / radix + k % radix * part];
      EACH_BUTTERFLY butterfly(x + b * radix, radix, twiddles + b * (radix - 1), INVERSE);
      EACH_VECTOR {
        x[k] = add(x[k], scale(dual[k], levels[k]));
        dual[k].re = x[k].re, dual[k].im = x[k].im, shares[k] = level_of(x[k]);
      }
      EACH_VECTOR levels[k] = shares[k] = share_removed(shares[k], beta);
    } else {
      EACH_VECTOR x[k] = dual[k], shares[k] = levels[k];
    }
    if (last == BEGIN_FORWARD) {
      EACH_VECTOR x[k] = scale(x[k], 1 - 2 * shares[k]);
      EACH_BUTTERFLY butterfly(x + b * radix, radix, twiddles + b * (radix - 1), FORWARD);
      EACH_VECTOR state[i + k / radix + k % radix * part] = x[k];
    }
    dual += count * radix, levels += count * radix, twiddles += count * (radix - 1);
  }
}

/* Ends one layer's inverse FFT, applies the threshold and begins the next FFT. */
INLINE void threshold(const fft_plan *fft, const workspace *w, float beta, int radix) {
  threshold_pass(fft, w, beta, radix, FIND_SHARES, LONG_PASSES ? BEGIN_FORWARD : FIND_SHARES);
  if (!LONG_PASSES) threshold_pass(fft, w, beta, radix, BEGIN_FORWARD, BEGIN_FORWARD);
}

/* Ends the FFT, applies G and begins the inverse FFT, in each run of `part` vectors. */
static void convolve(const cadmm_plan *plan, const workspace *w, int layer, int part) {
  const fft_plan *fft = &plan->fft;
  filter f = {plan->resolvents + layer * fft->vectors, w->data, 1 / plan->model.rho[layer]};
  if (layer) split_runs(fft, w->state, part);
  if (fft->vectors == 4) pass_of_blocks(fft, w->state, f, ACROSS, ACROSS_BACK, 1);
  else filter_blocks(fft, w->state, f);
  join_runs(fft, w->state, part);
}

INLINE void run_layers(const cadmm_plan *plan, const workspace *w, int radix) {
  const fft_plan *fft = &plan->fft;
  int part = fft->vectors / radix, reweights = plan->model.steps != NULL;
  if (reweights) {
    memset(w->last, 0, fft->vectors * sizeof(cvec));
    memset(w->levels + plan->model.grid_size + LANES, 0, (fft->vectors + 2) * sizeof(vec));
  } else {
    memset(w->levels, 0, fft->vectors * sizeof(vec));
  }
  for (int layer = 0; layer < plan->model.layers; layer++) {
    if (layer && reweights) reweighted_pass(plan, w, layer, radix, 0);
    else if (layer) threshold(fft, w, plan->model.beta[layer], radix);
    convolve(plan, w, layer, part);
  }
  if (reweights) {
    reweighted_pass(plan, w, plan->model.layers, radix, 1);
    return;
  }
  pass_of_radix(fft, w->state, fft->vectors, radix, INVERSE);
  for (int i = 0; i < part; i++) {
    for (int k = 0; k < radix; k++) {
      cvec v = scale(w->dual[i * radix + k], ((vec *)w->levels)[i * radix + k]);
      cvec u = add(w->state[i + k * part], v);
      vec removed = share_removed(level_of(u), plan->model.beta[plan->model.layers]);
      w->state[i + k * part] = scale(u, 1 - removed);
    }
  }
}

/* Leaves the spectrum of `factor` times the snapshot in w->state. */
static void run_network(const cadmm_plan *plan, const workspace *w, const cvec *snapshot,
                        float factor) {
  const cadmm_model *model = &plan->model;
  scatter(plan, plan->network_bins, snapshot, factor * model->grid_size, w->data);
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
  float rms = load_snapshot(plan, iq, w.residual);
  if (rms <= 0 || !plan->model.layers) {
    memset(spectrum, 0, 2 * sizeof(float) * plan->model.grid_size);
    return;
  }
  run_network(plan, &w, w.residual, plan->model.normalize ? 1 : rms);
  write_spectrum(plan, &w, plan->model.normalize ? rms : 1, spectrum);
}

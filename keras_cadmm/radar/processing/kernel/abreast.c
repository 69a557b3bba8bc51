/* The layers of portable/network.inc and portable/reweighted.inc, with each lane on another
 * snapshot. That needs no shuffles, and nothing waits for the step before it, so on a small grid it
 * is faster. */

#include "abreast.h"

#include <string.h>

#include "portable/vector.inc"

#include "portable/butterfly.inc"

#define REACH ABREAST_NEIGHBOURS

typedef struct {
  cvec *restrict state, *restrict data; /* the transform's workspace, and FFT(A^H y) */
  cvec *restrict dual, *restrict last;  /* all of the next u but the inverse FFT, and the last u */
  vec *levels[2]; /* |z| of the layers in turn, with REACH more on each side */
} workspace;

/* The 12 bits of x86's estimate are enough for an image. */
#ifdef __SSE2__
#define inverse_root rsqrt_estimate
#else
#define inverse_root reciprocal_sqrt
#endif

/* Fills w->data from the snapshots at unit power, and returns their powers. */
static vec load(const abreast_network *net, const abreast_cells *cells, int first,
                const workspace *w, cvec *y) {
  vec doppler = {0}, energy = {0};
  for (int lane = 0; lane < LANES; lane++) {
    size_t row = first + lane < cells->count ? first + lane : first;
    const float *from = cells->snapshots + 2 * row * net->channels;
    doppler[lane] = cells->doppler[row];
    for (int m = 0; m < net->channels; m++)
      y[m].re[lane] = from[2 * m], y[m].im[lane] = from[2 * m + 1];
  }
  cvec lag = {{0}, {0}};
  for (int m = 0; m < net->channels; m++) {
    if (!m || cells->turn[m] != cells->turn[m - 1]) lag = phasor(doppler * cells->turn[m]);
    y[m] = multiply_conj(y[m], lag);
    if (cells->conjugate) y[m].im = -y[m].im;
    energy += power(y[m]) * (1.f / net->channels);
  }
  vec unit = reciprocal_sqrt(energy + 1e-37f);
  memset(w->data, 0, net->bins * sizeof(cvec));
  for (int m = 0; m < net->channels; m++)
    w->data[net->slots[m]] = add(w->data[net->slots[m]], scale(y[m], unit * net->factors[m]));
  return energy;
}

INLINE void pass(cvec *state, int bins, int radix, int part, const float *twiddles, int direction) {
  for (cvec *run = state; run < state + bins; run += radix * part)
    for (int i = 0; i < part; i++) {
      const float *own = twiddles + 2 * i * (radix - 1);
      cvec x[4], w[3];
      UNROLL for (int k = 0; k < radix; k++) x[k] = run[i + k * part];
      if (own[1] == 0) { /* a run's first twiddles are 1, and on a plane those of a whole row */
        plain_butterfly(x, radix, direction, 0);
      } else {
        UNROLL for (int k = 1; k < radix; k++) w[k - 1] = splat_pair(own, k - 1);
        butterfly(x, radix, w, direction);
      }
      UNROLL for (int k = 0; k < radix; k++) run[i + k * part] = x[k];
    }
}

/* All passes but the last. */
INLINE void outer_passes(const abreast_network *net, cvec *state, int direction) {
  for (int step = 0; step < net->passes - 1; step++) {
    int p = direction == FORWARD ? step : net->passes - 2 - step;
    /* The passes before it hold as many twiddles as its run is shorter than the grid. */
    const float *twiddles = net->twiddles + 2 * (net->bins - net->radices[p] * net->parts[p]);
    if (net->radices[p] == 4) pass(state, net->bins, 4, net->parts[p], twiddles, direction);
    else pass(state, net->bins, 2, net->parts[p], twiddles, direction);
  }
}

/* Ends the FFT, applies the resolvent and begins the inverse FFT. */
static void solve_pass(const abreast_network *net, const workspace *w, int layer) {
  const float *resolvent = net->resolvents + 2 * (size_t)layer * net->bins;
  vec inverse_rho = splat(1 / net->rho[layer]);
  for (int at = 0; at < net->bins; at += 4) {
    cvec x[4];
    UNROLL for (int k = 0; k < 4; k++) x[k] = w->state[at + k];
    plain_butterfly(x, 4, FORWARD, 0);
    UNROLL for (int k = 0; k < 4; k++) x[k] =
        multiply(add(x[k], scale(w->data[at + k], inverse_rho)), splat_pair(resolvent, at + k));
    plain_butterfly(x, 4, INVERSE, 0);
    UNROLL for (int k = 0; k < 4; k++) w->state[at + k] = x[k];
  }
}

/* From the inverse FFT to the next FFT's input, and to |z|. Merged with those FFTs' passes it would
 * be slower, as its long chain of steps would then wait on theirs. */
INLINE void threshold(const abreast_network *net, const workspace *w, int layer, int reweights) {
  const vec *restrict before = w->levels[layer % 2];
  vec *restrict level = w->levels[1 - layer % 2];
  cvec *restrict state = w->state, *restrict dual = w->dual, *restrict last = w->last;
  int bins = net->bins, has_steps = reweights && layer < net->layers;
  float beta = net->beta[layer], weights[REACH + 1] = {0};
  float relaxation = has_steps ? net->steps[2 * layer] : 1;
  float momentum = has_steps ? net->steps[2 * layer + 1] : 0;
  if (reweights) memcpy(weights, net->neighbour_weights + layer * (REACH + 1), sizeof weights);
  for (int n = 0; n < bins * reweights; n++) {
    vec support = 1 + weights[0] * before[n];
    UNROLL for (int d = 1; d <= REACH; d++) support += weights[d] * (before[n - d] + before[n + d]);
    level[n] = splat(beta) / (vec)((ivec)support & INT32_MAX);
  }
  for (int n = 0; n < bins; n++) {
    cvec u = add(state[n], dual[n]);
    vec size = 1e-20f + u.re * u.re + u.im * u.im, inverse = inverse_root(size);
    vec kept = 1 - minimum((reweights ? level[n] : splat(beta)) * inverse, splat(1));
    if (reweights || layer == net->layers) level[n] = kept * (size * inverse);
    state[n] = scale(u, 2 * kept - 1);
    cvec carried = scale(u, (1 + momentum) - relaxation * kept);
    dual[n] = reweights ? subtract(carried, scale(last[n], splat(momentum))) : carried;
    if (reweights) last[n] = u;
  }
  for (int d = 0; d < REACH * reweights; d++)
    level[-1 - d] = level[bins - 1 - d], level[bins + d] = level[d];
}

INLINE void run_layers(const abreast_network *net, const workspace *w, int reweights) {
  for (int layer = 0; layer < net->layers; layer++) {
    if (layer) outer_passes(net, w->state, FORWARD);
    solve_pass(net, w, layer);
    outer_passes(net, w->state, INVERSE);
    threshold(net, w, layer + 1, reweights);
  }
}

const float *run_abreast(const abreast_network *net, const abreast_cells *cells, int first,
                         void *scratch, float *powers) {
  size_t bins = net->bins;
  cvec *grids = scratch;
  vec *levels = (vec *)(grids + 4 * bins);
  workspace w = {grids, grids + bins, grids + 2 * bins, grids + 3 * bins,
                 {levels + REACH, levels + bins + 3 * REACH}};
  *(unaligned_vec *)powers = load(net, cells, first, &w, (cvec *)(levels + 2 * bins + 4 * REACH));
  memset(w.state, 0, bins * sizeof(cvec));
  memset(w.dual, 0, bins * sizeof(cvec));
  if (net->steps) {
    memset(w.last, 0, bins * sizeof(cvec));
    memset(w.levels[1] - REACH, 0, (bins + 2 * REACH) * sizeof(vec));
    run_layers(net, &w, 1);
  } else {
    run_layers(net, &w, 0);
  }
  return (const float *)w.levels[1 - net->layers % 2];
}

/* The last steps of a fit whose errors are mostly in phase. `graph/polish.py` is its readable twin.
 */

#define POLISH_ROUNDS 4

/* Replaces w->snapshot by the fit plus the weighed residual of `y`. */
static void reweigh(const cadmm_plan *plan, const workspace *w, const criterion *c, const cvec *y,
                    const fit *f) {
  make_steering(plan, w, f);
  make_residual(plan, w, f);
  for (int i = 0; i < vectors_for(plan->model.channels); i++) {
    cvec fitted = subtract(w->snapshot[i], w->residual[i]), r = subtract(y[i], fitted);
    vec along = multiply_conj(r, fitted).re / (power(fitted) + 1e-12f);
    cvec outward = scale(fitted, 1 + 2 * (1 - 2 * c->magnitude) * along);
    w->snapshot[i] = add(outward, scale(r, splat(2 * c->magnitude)));
  }
}

/* Moves the frequencies and the amplitudes. The rest stays that of the least-squares fit. */
static void polish(const cadmm_plan *plan, const workspace *w, const criterion *c, fit *f) {
  if (c->error == 0 || f->count < 2) return;
  workspace weighed = *w;
  weighed.snapshot = w->weighed;
  memcpy(w->weighed, w->snapshot, vectors_for(plan->model.channels) * sizeof(cvec));
  fit moved = *f;
  float ridge = ridge_for(plan, f);
  for (int round = 0; round < POLISH_ROUNDS; round++) {
    reweigh(plan, &weighed, c, w->snapshot, &moved);
    evaluate(plan, &weighed, &moved, ridge);
    take_step(&moved, 1);
    evaluate(plan, &weighed, &moved, ridge);
  }
  make_steering(plan, w, &moved);
  moved.residual = make_residual(plan, w, &moved);
  if (!(misfit_of(plan, w, c, &moved) < f->misfit)) return;
  memcpy(f->frequency, moved.frequency, sizeof f->frequency);
  memcpy(f->re, moved.re, sizeof f->re);
  memcpy(f->im, moved.im, sizeof f->im);
}

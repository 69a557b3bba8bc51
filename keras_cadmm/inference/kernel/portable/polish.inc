/* The last steps of a fit whose errors are mostly in phase. `graph/polish.py` is its readable twin.
 */

/* Makes `weighed` the fit plus its weighed residual. */
static void reweigh(const cadmm_plan *plan, const workspace *w, const criterion *c, const fit *f,
                    cvec *weighed) {
  make_residual(plan, w, f);
  for (int i = 0; i < plan->vectors; i++)
    weighed[i] = subtract(f->snapshot->samples[i], w->residual[i]);
  weigh_residual(plan, w, f, c->magnitude);
  for (int i = 0; i < plan->vectors; i++) weighed[i] = add(weighed[i], w->residual[i]);
}

/* Moves the frequencies and the amplitudes. The rest stays that of the least-squares fit. */
static void polish(const cadmm_plan *plan, const workspace *w, row *const *rows, int number) {
  fit *moved[CADMM_ROWS];
  for (int i = 0; i < number; i++) copy_fit(moved[i] = rows[i]->search.trial, &rows[i]->best);
  for (int round = 0; round < POLISH_ROUNDS; round++) {
    for (int i = 0; i < number; i++) {
      reweigh(rows[i]->plan, w, &rows[i]->c, moved[i], rows[i]->weighed.samples);
      moved[i]->snapshot = &rows[i]->weighed;
      moved[i]->ridge = ridge_after(rows[i]->plan, &rows[i]->best);
    }
    evaluate(plan, w, moved, number);
    for (int i = 0; i < number; i++) {
      step_from(rows[i]->plan, moved[i], 1, moved[i]);
      moved[i]->ridge = ridge_after(rows[i]->plan, &rows[i]->best);
    }
    evaluate(plan, w, moved, number);
    for (int i = 0; i < number; i++) moved[i]->snapshot = &rows[i]->snapshot;
  }
  for (int i = 0; i < number; i++) {
    fit *f = &rows[i]->best;
    f->gain = 0; /* as after a last step that was not taken */
    moved[i]->residual = make_residual(rows[i]->plan, w, moved[i]);
    if (!(misfit_of(rows[i]->plan, w, &rows[i]->c, moved[i]) < f->misfit)) continue;
    for (int k = 0; k < f->count; k++) {
      const target *t = moved[i]->targets + k;
      f->targets[k].frequency = t->frequency, f->targets[k].re = t->re, f->targets[k].im = t->im;
    }
  }
}

/* From one list of targets to the next. */

INLINE void clear_fit(fit *f, const observed *snapshot) {
  f->snapshot = snapshot;
  f->count = 0;
  f->ridge = SMALLEST_PIVOT;
  f->residual = f->misfit = empty_residual(snapshot);
  f->cost = f->size = f->gain = f->weight = 0;
}

INLINE void copy_fit(fit *to, const fit *from) {
  memcpy(to, from, offsetof(fit, targets));
  for (int k = 0; k < from->count; k++) to->targets[k] = from->targets[k];
}

/* Makes `next` the fit's targets after a share of its step, with the fit's noise in the prior. */
INLINE void step_from(const cadmm_plan *plan, const fit *f, float length, fit *next) {
  next->snapshot = f->snapshot;
  next->count = f->count;
  next->ridge = ridge_after(plan, f);
  float limit = UNRESOLVED_BEAMWIDTHS * UNRESOLVED_BEAMWIDTHS, longest = limit;
  for (int k = 0; k < f->count; k++)
    longest = larger(longest, squared_length(plan->metric, f->targets[k].step));
  /* A long step is shortened as a whole, so that it keeps its direction. */
  if (longest > limit) length *= sqrtf(limit / longest);
  for (int k = 0; k < f->count; k++)
    next->targets[k].frequency = moved(plan, f->targets[k].frequency, f->targets[k].step, length);
}

static int weakest(const fit *f) {
  int least = 0;
  for (int k = 1; k < f->count; k++)
    least = f->targets[k].worth < f->targets[least].worth ? k : least;
  return least;
}

/* What the steps of a fit and its search need to know of a lattice, and of one snapshot on it.
 * Energies are means over the channels, so the snapshot's own is 1.
 */

/* The snapshots that are fitted side by side may each lack other channels. */
INLINE const cadmm_plan *plan_of(const cadmm_plan *plan, const observed *snapshot) {
  return (void)plan, snapshot->plan;
}

INLINE int are_within(const cadmm_plan *plan, point p, point q, float beamwidths) {
  for (int a = 0; a < AXES; a++) p.along[a] = wrap(p.along[a] - q.along[a]);
  return squared_length(plan->metric, p) < beamwidths * beamwidths;
}

INLINE point moved(const cadmm_plan *plan, point p, point step, float length) {
  (void)plan;
  for (int a = 0; a < AXES; a++) p.along[a] += length * step.along[a];
  return p;
}

INLINE float empty_residual(const observed *snapshot) { return (void)snapshot, 1; }
INLINE float least_residual(const cadmm_plan *plan) { return plan->noise_floor; }

INLINE float strength_of(const target *t) { return t->re * t->re + t->im * t->im; }

INLINE float noise_of(const cadmm_plan *plan, const fit *f) {
  return larger(f->residual, plan->noise_floor) * plan->noise_per_residual[f->count];
}

/* The weight of the amplitudes' prior. An empty fit gives no noise estimate. */
INLINE float ridge_after(const cadmm_plan *plan, const fit *f) {
  float weight = noise_of(plan, f) / (AMPLITUDE_PRIOR_VARIANCE * plan->model.channels);
  return f->count ? larger(weight, SMALLEST_PIVOT) : SMALLEST_PIVOT;
}

INLINE int is_negligible(const cadmm_plan *plan, const fit *f, float gain) {
  return gain * plan->model.channels < NEGLIGIBLE_NATS * noise_of(plan, f);
}

/* With the amplitudes' prior counted in. */
INLINE int is_no_worse(const fit *f, const fit *last) {
  return f->residual - last->residual <= f->ridge * (last->size - f->size);
}

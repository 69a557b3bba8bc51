/* From the user's samples to a snapshot of unit power. */

#define SMALLEST_SAMPLE 1e-36f /* a snapshot below this counts as all zero */

/* Fills `snapshot` and returns its root mean square: 0 if all zero, -1 if not finite. */
static float load_snapshot(const cadmm_plan *plan, const float *iq, cvec *snapshot) {
  const cadmm_model *model = &plan->model;
  int vectors = plan->vectors, finite = 1;
  float largest = 0;
  snapshot[vectors - 1] = (cvec){{0}, {0}};
  for (int m = 0; m < model->channels; m++) {
    float re = iq[2 * m], im = iq[2 * m + 1];
    if (model->correction) {
      const float *c = model->correction + 2 * m;
      float turned = re * c[0] - im * c[1];
      im = re * c[1] + im * c[0];
      re = turned;
    }
    RE(snapshot, m) = re;
    IM(snapshot, m) = model->conjugate ? -im : im;
    finite &= isfinite(re) && isfinite(im);
    largest = larger(largest, larger(fabsf(re), fabsf(im)));
  }
  if (!finite) return -1;
  if (largest < SMALLEST_SAMPLE) return 0;

  /* Dividing by the largest part first keeps the squares inside float32's range. */
  vec energy = {0};
  for (int i = 0; i < vectors; i++) {
    snapshot[i] = scale(snapshot[i], splat(1 / largest));
    energy += power(snapshot[i]);
  }
  float rms = sqrtf(sum_lanes(energy) / model->channels);
  for (int i = 0; i < vectors; i++) snapshot[i] = scale(snapshot[i], splat(1 / rms));
  return smaller(largest * rms, FLT_MAX);
}

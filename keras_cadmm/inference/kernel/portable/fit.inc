/* The least-squares fit of a given number of targets, by Gauss-Newton steps on their frequencies
 * with the amplitudes solved for at each. `graph/fit.py` is its readable twin, and
 * `fit_constants.py` explains the constants. Energies are means over the channels, so the
 * snapshot's own is 1.
 */

#define SAMPLES_A_TARGET 1.5f
#define TOLERANCE 0.1f
#define LONGEST_STEP 0.4f
#define AMPLITUDE_PRIOR 0.5f
#define SMALLEST_RIDGE 1e-6f
#define DAMPING 1e-6f

typedef struct {
  int count;
  float residual; /* the energy left */
  float misfit;   /* the same, as the criterion weighs it */
  float size;     /* the sum of the squared amplitudes */
  float gain;     /* how much of the residual `step` is expected to remove */
  float frequency[CADMM_MAX_TARGETS];
  float re[CADMM_MAX_TARGETS], im[CADMM_MAX_TARGETS]; /* amplitudes at the array's centre */
  float step[CADMM_MAX_TARGETS];
  float worth[CADMM_MAX_TARGETS];  /* what the residual would grow by without this target */
  float spread[CADMM_MAX_TARGETS]; /* the frequency's variance, for a noise variance of 2M */
} fit;

INLINE float strength_of(const fit *f, int k) { return f->re[k] * f->re[k] + f->im[k] * f->im[k]; }

INLINE float noise_samples(const cadmm_plan *plan, int count) {
  return plan->model.channels - SAMPLES_A_TARGET * count;
}

static float noise_of(const cadmm_plan *plan, const fit *f) {
  float channels = (float)plan->model.channels;
  return larger(f->residual, plan->noise_floor) * channels / noise_samples(plan, f->count);
}

static float ridge_for(const cadmm_plan *plan, const fit *f) {
  return larger(noise_of(plan, f) / (AMPLITUDE_PRIOR * plan->model.channels), SMALLEST_RIDGE);
}

static void make_steering(const cadmm_plan *plan, const workspace *w, const fit *f) {
  int vectors = vectors_for(plan->model.channels);
  for (int k = 0; k < f->count; k++)
    for (int i = 0; i < vectors; i++)
      w->steering[k * vectors + i] =
          scale(phasor(f->frequency[k] * plan->offsets[i]), plan->occupied[i]);
}

/* Fills w->residual from w->steering, and returns its energy. */
static float make_residual(const cadmm_plan *plan, const workspace *w, const fit *f) {
  int vectors = vectors_for(plan->model.channels);
  vec energy = {0};
  for (int i = 0; i < vectors; i++) {
    cvec r = w->snapshot[i];
    for (int k = 0; k < f->count; k++)
      r = subtract_multiple(r, f->re[k], f->im[k], w->steering[k * vectors + i]);
    w->residual[i] = r;
    energy += power(r);
  }
  return sum_lanes(energy) / plan->model.channels;
}

/* Lane by lane, the sums of conj(a) b x^n over the positions x, for n below `moments`. */
INLINE vec *correlate(const cadmm_plan *plan, const cvec *a, const cvec *b, int moments, vec *out) {
  cvec sum[3] = {{{0}, {0}}, {{0}, {0}}, {{0}, {0}}};
  for (int i = 0; i < vectors_for(plan->model.channels); i++) {
    cvec product = multiply_conj(b[i], a[i]);
    vec x = plan->offsets[i];
    sum[0] = add(sum[0], product);
    sum[1] = add(sum[1], scale(product, x));
    sum[2] = add(sum[2], scale(product, x * x));
  }
  UNROLL for (int n = 0; n < moments; n++) {
    *out++ = sum[n].re;
    *out++ = sum[n].im;
  }
  return out;
}

INLINE void set(cvec *row, int column, float re, float im) {
  RE(row, column) = re;
  IM(row, column) = im;
}

/* Fills w->system with [A D]^H [A D y] / M, plus the ridge. Column k of D is column k of A times
 * the positions in units of their root mean square. Each row has `width` vectors. */
INLINE void make_system(const cadmm_plan *plan, const workspace *w, int count, int width,
                        float ridge) {
  int vectors = vectors_for(plan->model.channels);
  vec *end = w->sums;
  for (int k = 0; k < count; k++) {
    const cvec *a = w->steering + k * vectors;
    end = correlate(plan, a, w->snapshot, 2, end);
    for (int l = 0; l < k; l++) end = correlate(plan, a, w->steering + l * vectors, 3, end);
  }
  while ((end - w->sums) % LANES) *end++ = (vec){0};
  for (int i = 0; i * LANES < end - w->sums; i++)
    w->sums[i] = sum_each(w->sums + i * LANES) * (1.f / plan->model.channels);

  const float *s = (const float *)w->sums, unit = 1 / plan->aperture;
  cvec *a = w->system, *d = w->system + count * width;
  for (int i = 0; i < 2 * count * width; i++) a[i] = (cvec){{0}, {0}};
  for (int k = 0; k < count; k++) {
    cvec *ak = a + k * width, *dk = d + k * width;
    RE(ak, k) = 1 + ridge;
    RE(dk, count + k) = 1;
    set(ak, 2 * count, s[0], s[1]);
    set(dk, 2 * count, s[2] * unit, s[3] * unit);
    s += 4;
    for (int l = 0; l < k; l++, s += 6) {
      cvec *al = a + l * width, *dl = d + l * width;
      float re = s[2] * unit, im = s[3] * unit;
      set(ak, l, s[0], s[1]);
      set(al, k, s[0], -s[1]);
      set(ak, count + l, re, im);
      set(al, count + k, re, -im);
      set(dk, l, re, im);
      set(dl, k, re, -im);
      set(dk, count + l, s[4] * unit * unit, s[5] * unit * unit);
      set(dl, count + k, s[4] * unit * unit, -s[5] * unit * unit);
    }
  }
}

/* Gauss-Jordan elimination in place on the first `pivots` columns of a positive definite system.
 * [P Q; R S] becomes [P^-1, P^-1 Q; -R P^-1, S - R P^-1 Q]. */
INLINE void sweep(cvec *matrix, int rows, int width, int pivots) {
  for (int p = 0; p < pivots; p++) {
    cvec *pivot_row = matrix + p * width, scaled[2 * CADMM_MAX_TARGETS / LANES + 1];
    float inverse = 1 / larger(RE(pivot_row, p), SMALLEST_RIDGE);
    for (int i = 0; i < width; i++) {
      ivec here = lane_numbers() == p - i * LANES;
      cvec x = scale(pivot_row[i], splat(inverse));
      pivot_row[i] = (cvec){choose(here, splat(inverse), x.re), choose(here, splat(0), x.im)};
      scaled[i] = (cvec){choose(here, splat(1 + inverse), x.re), pivot_row[i].im};
    }
    for (int r = 0; r < rows; r++) {
      if (r == p) continue;
      cvec *row = matrix + r * width;
      float re = RE(row, p), im = IM(row, p);
      for (int i = 0; i < width; i++) row[i] = subtract_multiple(row[i], re, im, scaled[i]);
    }
  }
}

/* The same for a real system, on all its rows. */
INLINE void sweep_real(vec *matrix, int rows, int width) {
  for (int p = 0; p < rows; p++) {
    vec *pivot_row = matrix + p * width, scaled[2 * CADMM_MAX_TARGETS / LANES + 1];
    float inverse = 1 / larger(((float *)pivot_row)[p], DAMPING);
    for (int i = 0; i < width; i++) {
      ivec here = lane_numbers() == p - i * LANES;
      pivot_row[i] = choose(here, splat(inverse), pivot_row[i] * inverse);
      scaled[i] = choose(here, splat(1 + inverse), pivot_row[i]);
    }
    for (int r = 0; r < rows; r++) {
      if (r == p) continue;
      float factor = ((float *)(matrix + r * width))[p];
      for (int i = 0; i < width; i++) matrix[r * width + i] -= factor * scaled[i];
    }
  }
}

/* The Gauss-Newton step, from the swept system: its lower rows hold D^H P D and D^H r, where P
 * projects off A. Each frequency is scaled by its amplitude, which brings the diagonal near 1. */
INLINE void make_step(const cadmm_plan *plan, const workspace *w, fit *f, int width) {
  int count = f->count;
  float cosine[CADMM_MAX_TARGETS], sine[CADMM_MAX_TARGETS], unit[CADMM_MAX_TARGETS];
  float gradient[CADMM_MAX_TARGETS];
  for (int k = 0; k < count; k++) {
    float inverse = 1 / sqrtf(strength_of(f, k) + 1e-20f);
    cosine[k] = f->re[k] * inverse;
    sine[k] = f->im[k] * inverse;
    unit[k] = inverse / (2 * (float)PI * plan->aperture);
  }
  vec *normal = w->sums;
  for (int i = 0; i < count * width; i++) normal[i] = (vec){0};
  for (int k = 0; k < count; k++) {
    cvec *z = w->system + (count + k) * width;
    float *row = (float *)(normal + k * width);
    for (int l = 0; l <= k; l++) {
      float re = cosine[k] * RE(z, count + l) + sine[k] * IM(z, count + l);
      float im = cosine[k] * IM(z, count + l) - sine[k] * RE(z, count + l);
      row[l] = ((float *)(normal + l * width))[k] = re * cosine[l] - im * sine[l];
    }
    row[k] += DAMPING;
    row[count] = gradient[k] = cosine[k] * IM(z, 2 * count) - sine[k] * RE(z, 2 * count);
  }
  sweep_real(normal, count, width);
  float allowed = LONGEST_STEP * plan->beamwidth, longest = allowed;
  f->gain = 0;
  for (int k = 0; k < count; k++) {
    const float *row = (const float *)(normal + k * width);
    f->gain += row[count] * gradient[k];
    f->step[k] = larger(smaller(row[count] * unit[k], 1e6f), -1e6f); /* which also replaces a NaN */
    longest = larger(longest, fabsf(f->step[k]));
    f->spread[k] = larger(row[k], 0) * unit[k] * unit[k];
  }
  for (int k = 0; k < count; k++) f->step[k] *= allowed / longest;
}

INLINE void solve_system(const cadmm_plan *plan, const workspace *w, fit *f, float ridge,
                         int width) {
  int count = f->count;
  make_system(plan, w, count, width, ridge);
  sweep(w->system, 2 * count, width, count);
  f->size = 0;
  for (int k = 0; k < count; k++) {
    cvec *row = w->system + k * width;
    f->re[k] = RE(row, 2 * count);
    f->im[k] = IM(row, 2 * count);
    f->size += strength_of(f, k);
    f->worth[k] = strength_of(f, k) / RE(row, k);
  }
  make_step(plan, w, f, width);
}

/* Fills in everything that follows from f->count and f->frequency. */
static void evaluate(const cadmm_plan *plan, const workspace *w, fit *f, float ridge) {
  int width = vectors_for(2 * f->count + 1);
  make_steering(plan, w, f);
  /* A constant width lets the compiler keep the pivot row in registers. */
  if (width == 1) solve_system(plan, w, f, ridge, 1);
  else if (width == 2) solve_system(plan, w, f, ridge, 2);
  else solve_system(plan, w, f, ridge, width);
  f->residual = smaller(make_residual(plan, w, f), 1e6f); /* which also replaces a NaN */
}

/* Iterates from f->frequency until a step would gain little against the noise. A step that makes
 * things worse is tried again, shorter. */
static void settle(const cadmm_plan *plan, const workspace *w, fit *f, float ridge,
                   int iterations) {
  float length = 1;
  evaluate(plan, w, f, ridge);
  for (int iteration = 1; iteration < iterations; iteration++) {
    float next_ridge = ridge_for(plan, f);
    float enough = TOLERANCE * noise_of(plan, f) / plan->model.channels;
    if (length * f->gain < enough && ridge < 4 * next_ridge) break;
    ridge = next_ridge;
    fit trial = *f;
    for (int k = 0; k < f->count; k++) trial.frequency[k] += length * f->step[k];
    evaluate(plan, w, &trial, ridge);
    if (trial.residual - f->residual <= ridge * (f->size - trial.size)) {
      *f = trial;
      length = smaller(2 * length, 1);
    } else {
      length /= 4;
    }
  }
}

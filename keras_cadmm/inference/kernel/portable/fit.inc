/* The least-squares fit of a given number of targets, by Gauss-Newton steps on their frequencies
 * with the amplitudes solved for at each. `graph/fit.py` is its readable twin, and
 * `fit_constants.py` explains the constants. Energies are means over the channels, so the
 * snapshot's own is 1.
 */

#define SAMPLES_A_TARGET (1 + AXES / 2.f)
#define TOLERANCE 0.1f
#define LONGEST_STEP 0.4f
#define AMPLITUDE_PRIOR 0.5f
#define FIRST_RIDGE 1e-3f
#define SMALLEST_RIDGE 1e-6f
#define DAMPING 1e-6f

typedef struct {
  int count;
  float residual; /* the energy left */
  float misfit;   /* the same, as the criterion weighs it */
  float size;     /* the sum of the squared amplitudes */
  float gain;     /* how much of the residual `step` is expected to remove */
  point frequency[CADMM_MAX_TARGETS];
  float re[CADMM_MAX_TARGETS], im[CADMM_MAX_TARGETS]; /* amplitudes at the array's centre */
  point step[CADMM_MAX_TARGETS];
  float worth[CADMM_MAX_TARGETS];  /* what the residual would grow by without this target */
  float spread[CADMM_MAX_TARGETS][AXES][AXES]; /* the frequency's covariance, for a noise variance of 2M */
} fit;

#define BLOCKS (AXES + 1) /* of the system: the steering vectors, and each axis's derivatives */
#define WIDEST (BLOCKS * CADMM_MAX_TARGETS / LANES + 1)

INLINE float wrap(float frequency) { return frequency - floorf(frequency + 0.5f); }

INLINE float squared_beamwidths(const cadmm_plan *plan, point d) {
  float sum = 0;
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++) sum += d.along[a] * plan->metric[a][b] * d.along[b];
  return sum;
}

INLINE int are_within(const cadmm_plan *plan, point p, point q, float beamwidths) {
  for (int a = 0; a < AXES; a++) p.along[a] = wrap(p.along[a] - q.along[a]);
  return squared_beamwidths(plan, p) < beamwidths * beamwidths;
}

INLINE void take_step(fit *f, float length) {
  for (int k = 0; k < f->count; k++)
    for (int a = 0; a < AXES; a++) f->frequency[k].along[a] += length * f->step[k].along[a];
}

INLINE float strength_of(const fit *f, int k) { return f->re[k] * f->re[k] + f->im[k] * f->im[k]; }

INLINE float noise_samples(const cadmm_plan *plan, int count) {
  return plan->model.channels - SAMPLES_A_TARGET * count;
}

static float noise_of(const cadmm_plan *plan, const fit *f) {
  float channels = (float)plan->model.channels;
  return larger(f->residual, plan->noise_floor) * channels / noise_samples(plan, f->count);
}

static float ridge_for(const cadmm_plan *plan, const fit *f) {
  if (f->count == 0) return FIRST_RIDGE;
  return larger(noise_of(plan, f) / (AMPLITUDE_PRIOR * plan->model.channels), SMALLEST_RIDGE);
}

static void make_steering(const cadmm_plan *plan, const workspace *w, const fit *f) {
  int vectors = vectors_for(plan->model.channels);
  for (int k = 0; k < f->count; k++)
    for (int i = 0; i < vectors; i++)
      w->steering[k * vectors + i] =
          scale(phasor(turns_of(plan, f->frequency[k], i)), plan->occupied[i]);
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

/* Lane by lane, the sums of conj(a) b w_p w_q for p below `blocks` and q from p on. The weight w_0
 * is 1, and the others are the slopes. */
INLINE vec *correlate(const cadmm_plan *plan, const cvec *a, const cvec *b, int blocks, vec *out) {
  cvec sum[BLOCKS][BLOCKS] = {{{{0}, {0}}}};
  for (int i = 0; i < vectors_for(plan->model.channels); i++) {
    cvec product = multiply_conj(b[i], a[i]);
    UNROLL for (int p = 0; p < blocks; p++) {
      cvec once = p ? scale(product, plan->slopes[p - 1][i]) : product;
      UNROLL for (int q = p; q < BLOCKS; q++)
        sum[p][q] = add(sum[p][q], q ? scale(once, plan->slopes[q - 1][i]) : once);
    }
  }
  UNROLL for (int p = 0; p < blocks; p++) {
    UNROLL for (int q = p; q < BLOCKS; q++) {
      *out++ = sum[p][q].re;
      *out++ = sum[p][q].im;
    }
  }
  return out;
}

INLINE void set(cvec *row, int column, float re, float im) {
  RE(row, column) = re;
  IM(row, column) = im;
}

/* Fills w->system with [A D]^H [A D y] / M, plus the ridge. D is A times each axis's slopes in
 * turn. Each row has `width` vectors. */
INLINE void make_system(const cadmm_plan *plan, const workspace *w, int count, int width,
                        float ridge) {
  int vectors = vectors_for(plan->model.channels);
  vec *end = w->sums;
  for (int k = 0; k < count; k++) {
    const cvec *a = w->steering + k * vectors;
    end = correlate(plan, a, w->snapshot, 1, end);
    for (int l = 0; l < k; l++) end = correlate(plan, a, w->steering + l * vectors, BLOCKS, end);
  }
  while ((end - w->sums) % LANES) *end++ = (vec){0};
  for (int i = 0; i * LANES < end - w->sums; i++)
    w->sums[i] = sum_each(w->sums + i * LANES) * (1.f / plan->model.channels);

  const float *s = (const float *)w->sums;
  for (int i = 0; i < BLOCKS * count * width; i++) w->system[i] = (cvec){{0}, {0}};
#define ROW(block, k) (w->system + ((block) * count + (k)) * width)
  for (int k = 0; k < count; k++) {
    UNROLL for (int p = 0; p < BLOCKS; p++, s += 2) {
      RE(ROW(p, k), p * count + k) = p ? 1 : 1 + ridge;
      if (AXES > 1 && p) RE(ROW(p, k), (BLOCKS - p) * count + k) = plan->correlation;
      set(ROW(p, k), BLOCKS * count, s[0], s[1]);
    }
    for (int l = 0; l < k; l++) {
      UNROLL for (int p = 0; p < BLOCKS; p++) {
        UNROLL for (int q = p; q < BLOCKS; q++, s += 2) {
          float re = s[0], im = s[1];
          set(ROW(p, k), q * count + l, re, im);
          set(ROW(p, l), q * count + k, re, -im);
          if (q == p) continue;
          set(ROW(q, k), p * count + l, re, im);
          set(ROW(q, l), p * count + k, re, -im);
        }
      }
    }
  }
}

/* Gauss-Jordan elimination in place on the first `pivots` columns of a positive definite system.
 * [P Q; R S] becomes [P^-1, P^-1 Q; -R P^-1, S - R P^-1 Q]. */
INLINE void sweep(cvec *matrix, int rows, int width, int pivots) {
  for (int p = 0; p < pivots; p++) {
    cvec *pivot_row = matrix + p * width, scaled[WIDEST];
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
    vec *pivot_row = matrix + p * width, scaled[WIDEST];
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
  int count = f->count, unknowns = AXES * count; /* axis by axis */
  enum { MOST = AXES * CADMM_MAX_TARGETS };
  float cosine[MOST], sine[MOST], unit[MOST], gradient[MOST];
  for (int k = 0; k < count; k++) {
    float inverse = 1 / sqrtf(strength_of(f, k) + 1e-20f);
    for (int a = 0; a < AXES; a++) {
      cosine[a * count + k] = f->re[k] * inverse;
      sine[a * count + k] = f->im[k] * inverse;
      unit[a * count + k] = inverse / (2 * (float)PI * plan->aperture[a]);
    }
  }
  vec *normal = w->sums;
  for (int i = 0; i < unknowns * width; i++) normal[i] = (vec){0};
  for (int k = 0; k < unknowns; k++) {
    cvec *z = w->system + (count + k) * width;
    float *row = (float *)(normal + k * width);
    for (int l = 0; l <= k; l++) {
      float re = cosine[k] * RE(z, count + l) + sine[k] * IM(z, count + l);
      float im = cosine[k] * IM(z, count + l) - sine[k] * RE(z, count + l);
      row[l] = ((float *)(normal + l * width))[k] = re * cosine[l] - im * sine[l];
    }
    row[k] += DAMPING;
    gradient[k] = cosine[k] * IM(z, BLOCKS * count) - sine[k] * RE(z, BLOCKS * count);
    row[unknowns] = gradient[k];
  }
  sweep_real(normal, unknowns, width);
  float longest = LONGEST_STEP * LONGEST_STEP;
  f->gain = 0;
  for (int k = 0; k < count; k++) {
    for (int a = 0, i = k; a < AXES; a++, i += count) {
      const float *row = (const float *)(normal + i * width);
      f->gain += row[unknowns] * gradient[i];
      /* The limits also replace a NaN. */
      f->step[k].along[a] = larger(smaller(row[unknowns] * unit[i], 1e6f), -1e6f);
      for (int b = 0, j = k; b < AXES; b++, j += count)
        f->spread[k][a][b] = (a == b ? larger(row[j], 0) : row[j]) * unit[i] * unit[j];
    }
    longest = larger(longest, squared_beamwidths(plan, f->step[k]));
  }
  if (longest == LONGEST_STEP * LONGEST_STEP) return;
  for (int k = 0; k < count; k++)
    for (int a = 0; a < AXES; a++) f->step[k].along[a] *= LONGEST_STEP / sqrtf(longest);
}

INLINE void solve_system(const cadmm_plan *plan, const workspace *w, fit *f, float ridge,
                         int width) {
  int count = f->count;
  make_system(plan, w, count, width, ridge);
  sweep(w->system, BLOCKS * count, width, count);
  f->size = 0;
  for (int k = 0; k < count; k++) {
    cvec *row = w->system + k * width;
    f->re[k] = RE(row, BLOCKS * count);
    f->im[k] = IM(row, BLOCKS * count);
    f->size += strength_of(f, k);
    f->worth[k] = strength_of(f, k) / RE(row, k);
  }
  make_step(plan, w, f, width);
}

/* Fills in everything that follows from f->count and f->frequency. */
static void evaluate(const cadmm_plan *plan, const workspace *w, fit *f, float ridge) {
  int width = vectors_for(BLOCKS * f->count + 1);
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
    take_step(&trial, length);
    evaluate(plan, w, &trial, ridge);
    if (trial.residual - f->residual <= ridge * (f->size - trial.size)) {
      *f = trial;
      length = smaller(2 * length, 1);
    } else {
      length /= 4;
    }
  }
}

/* From a block of snapshots, or from its covariance, to the covariance's eigenvectors. */

#define MOST_SWEEPS 20
#define ORTHOGONAL 1e-5f /* a squared correlation. A sweep that meets no larger one is the last. \
                          */

/* A few snapshots are a square root of their covariance as they are. Returns the state. */
static int load_snapshots(const cadmm_plan *plan, const workspace *w, const float *iq, int number) {
  observed *d = w->data;
  int channels = plan->model.channels;
  double energy = 0;
  for (int i = 0; i < 2 * number * channels; i++) energy += (double)iq[i] * iq[i];
  if (!isfinite(energy)) return NOT_FINITE;
  d->power = energy / number / channels;
  d->number = energy > 0 ? number : 0;
  d->floor = plan->noise_floor;
  double unit = 1 / sqrt(energy);
  for (cvec *root = w->roots; root < w->roots + d->number * plan->vectors; root += plan->vectors) {
    root[plan->vectors - 1] = (cvec){{0}, {0}};
    for (int m = 0; m < channels; m++, iq += 2)
      RE(root, m) = (float)(unit * iq[0]), IM(root, m) = (float)(unit * iq[1]);
  }
  return VALID;
}

/* Cholesky's method with the largest pivot first, until only rounding is left. Returns the state.
 */
static int load_covariance(const cadmm_plan *plan, const workspace *w, const double *r,
                           double rounding) {
  observed *d = w->data;
  size_t channels = plan->model.channels;
  double *rest = w->factor, trace = 0, largest = 0, zero = 0;
  for (size_t i = 0; i < 2 * channels * channels; i++) zero += 0 * r[i];
  if (zero != 0) return NOT_FINITE;
  d->number = 0;
  for (size_t m = 0; m < channels; m++) {
    trace += rest[m] = r[2 * m * (channels + 1)];
    largest = fmax(largest, rest[m]);
  }
  d->power = trace / channels;
  d->floor = larger((float)rounding, plan->noise_floor);
  for (double *column = rest + channels; d->number < (int)channels; column += 2 * channels) {
    size_t pivot = 0;
    double doubt = rounding * largest;
    for (size_t m = 0; m < channels; m++) {
      pivot = rest[m] > rest[pivot] ? m : pivot;
      doubt = -rest[m] > doubt ? -rest[m] : doubt;
    }
    if (rest[pivot] <= doubt) break;
    const double *row = r + 2 * pivot * channels;
    for (size_t m = 0; m < channels; m++)
      column[2 * m] = row[2 * m], column[2 * m + 1] = -row[2 * m + 1];
    for (const double *old = rest + channels; old < column; old += 2 * channels) {
      double re = old[2 * pivot], im = old[2 * pivot + 1];
      for (size_t m = 0; m < 2 * channels; m += 2) {
        column[m] -= old[m] * re + old[m + 1] * im;
        column[m + 1] -= old[m + 1] * re - old[m] * im;
      }
    }
    double unit = 1 / sqrt(rest[pivot]), to_float = 1 / sqrt(trace);
    cvec *root = w->roots + d->number++ * plan->vectors;
    root[plan->vectors - 1] = (cvec){{0}, {0}};
    for (size_t m = 0; m < channels; m++) {
      double re = column[2 * m] *= unit, im = column[2 * m + 1] *= unit;
      rest[m] -= re * re + im * im;
      RE(root, m) = (float)(to_float * re), IM(root, m) = (float)(to_float * im);
    }
    rest[pivot] = 0;
  }
  /* A matrix that was written with a few digits is a little off. */
  for (size_t m = 0; m < channels; m++) {
    if (rest[m] < -1e-2 * largest) return NOT_POSITIVE;
    if (rest[m] < 0) d->floor = larger(d->floor, (float)(-rest[m] / d->power));
  }
  return VALID;
}

/* One snapshot may have a zero by chance. */
static void find_live_channels(const cadmm_plan *plan, const workspace *w) {
  observed *d = w->data;
  d->rank = 0;
  for (int i = 0; i < plan->vectors; i++) {
    vec sum = splat(d->snapshots == 1);
    for (int c = 0; c < d->number; c++) sum += power(w->roots[c * plan->vectors + i]);
    d->live[i] = choose(sum > 0, plan->occupied[i], splat(0));
    d->rank += (int)sum_lanes(d->live[i]);
  }
}

/* Turns two columns into orthogonal ones, the stronger first. Returns their squared correlation. */
INLINE float rotate(cvec *a, cvec *b, int vectors, float *first, float *second) {
  cvec product = inner(a, b, vectors);
  float re = product.re[0], im = product.im[0], square = re * re + im * im;
  float correlation = square / larger(*first * *second, FLT_MIN);
  if (square < 1e-30f || (correlation < ORTHOGONAL * ORTHOGONAL && *first >= *second)) return 0;
  float half = (*first - *second) / 2, reach = fabsf(half) + sqrtf(half * half + square);
  float unit = 1 / sqrtf(reach * reach + square), shift = square / reach;
  vec cosine = splat(reach * unit);
  if (half < 0) unit = -unit;
  for (int i = 0; i < vectors; i++) {
    cvec x = subtract_multiple(scale(a[i], cosine), -unit * re, unit * im, b[i]);
    cvec y = subtract_multiple(scale(b[i], cosine), unit * re, unit * im, a[i]);
    a[i] = half < 0 ? y : x, b[i] = half < 0 ? x : y;
  }
  float high = larger(*first, *second) + shift;
  *second = larger(smaller(*first, *second) - shift, 0), *first = high;
  return correlation;
}

/* Jacobi's method on the square root, which keeps the weak columns as precise as the strong ones.
 */
static void orthogonalise(const cadmm_plan *plan, const workspace *w) {
  observed *d = w->data;
  int vectors = plan->vectors, channels = plan->model.channels, number = d->number;
  float worst = 1, *powers = d->powers;
  for (int sweep = 0;; sweep++) {
    for (int c = 0; c < number; c++)
      powers[c] = inner(w->roots + c * vectors, w->roots + c * vectors, vectors).re[0];
    if (worst < ORTHOGONAL || sweep == MOST_SWEEPS) break;
    worst = 0;
    /* In this order, the rotations of one sum do not wait for each other. */
    for (int sum = 1; sum < 2 * number - 2; sum++)
      for (int c = sum < number ? 0 : sum - number + 1; 2 * c < sum; c++)
        worst = larger(rotate(w->roots + c * vectors, w->roots + (sum - c) * vectors, vectors,
                              powers + c, powers + sum - c),
                       worst);
  }
  d->vectors = vectors_for(number);
  memset(d->columns, 0, (size_t)d->vectors * channels * sizeof(cvec));
  /* Columns that were orthogonal from the start are not yet in order. */
  memcpy(w->left, powers, number * sizeof(float));
  for (int c = 0; c < number; c++) {
    int top = 0;
    for (int i = 1; i < number; i++) top = w->left[i] > w->left[top] ? i : top;
    powers[c] = w->left[top], w->left[top] = -1;
    float unit = powers[c] > 1e-30f ? sqrtf(channels / powers[c]) : 0;
    cvec *out = d->columns + c / LANES * channels, *root = w->roots + top * vectors;
    for (int m = 0; m < channels; m++)
      out[m].re[c % LANES] = unit * RE(root, m), out[m].im[c % LANES] = unit * IM(root, m);
  }
  for (int c = number; c <= d->vectors * LANES; c++) powers[c] = 0;
}

/* An array's response to a direction, with its derivatives, and the table of it on the grid. */

#define BLOCKS (AXES + 1)

struct cadmm_plan {
  general_model model;
  int vectors, grid_vectors; /* that hold the channels, and the grid */
  float metric[AXES][AXES];
  float frequency_per_radian[AXES]; /* the step that changes the response by about its own size */
  float noise_floor;                /* float32's rounding of the phases */
  vec *places[3], *occupied;        /* [M]; 0 in the padding */
  cvec *envelope;                   /* [knots][M] */
  cvec *table;                      /* [N / LANES][M], at unit power. Its lanes are directions. */
};

/* The unit vector of a direction, and its derivatives by a step along each axis. On a sphere the
 * steps go east and north, so that the poles are points like any other. */
static void frame_at(const cadmm_plan *plan, point p, float frame[BLOCKS][3]) {
  float u = p.along[0], w = AXES > 1 ? p.along[AXES - 1] : 0;
  if (plan->model.is_round) {
    float s = sinf(u), c = cosf(u), up = AXES > 1 ? sinf(w) : 0, level = AXES > 1 ? cosf(w) : 1;
    float all[3][3] = {{s * level, c * level, up}, {c, -s, 0}, {-s * up, -c * up, level}};
    memcpy(frame, all, BLOCKS * sizeof all[0]);
    return;
  }
  /* A flat array is so thin that its slope at the horizon may be cut off. */
  float ahead = sqrtf(larger(1 - u * u - w * w, 0)),
        slope = ahead > 0 ? -1 / larger(ahead, 0.1f) : 0;
  float all[3][3] = {{u, ahead, w}, {1, u * slope, 0}, {0, w * slope, 1}};
  memcpy(frame, all, BLOCKS * sizeof all[0]);
}

INLINE point moved(const cadmm_plan *plan, point p, point step, float length) {
  const general_model *model = &plan->model;
  if (AXES > 1 && model->is_round) {
    float frame[BLOCKS][3], *d = frame[0];
    frame_at(plan, p, frame);
    for (int i = 0; i < 3 * AXES; i++)
      d[i % 3] += length * step.along[i / 3] * frame[1 + i / 3][i % 3];
    p.along[0] = atan2f(d[0], d[1]);
    p.along[AXES - 1] = atan2f(d[2], hypotf(d[0], d[1]));
    return p;
  }
  for (int a = 0; a < AXES; a++) p.along[a] += length * step.along[a];
  if (model->is_sector) p.along[0] = larger(smaller(p.along[0], model->last), model->first);
  return p;
}

/* Whether a target lies at an end of the sector, and would leave it in the sense of `push`. */
INLINE int is_held(const cadmm_plan *plan, point p, float push) {
  const general_model *model = &plan->model;
  return model->is_sector && (push > 0 ? p.along[0] >= model->last : p.along[0] <= model->first);
}

static int are_within(const cadmm_plan *plan, point p, point q, float beamwidths) {
  point d = p;
  for (int a = 0; a < AXES; a++) d.along[a] -= q.along[a];
  if (plan->model.is_round) {
    d.along[0] = 2 * (float)PI * wrap(d.along[0] / (2 * (float)PI));
    if (AXES > 1) d.along[0] *= cosf((p.along[AXES - 1] + q.along[AXES - 1]) / 2);
  }
  return squared_length(plan->metric, d) < beamwidths * beamwidths;
}

static void apply_envelope(const cadmm_plan *plan, float angle, cvec *a, cvec *derivative) {
  const general_model *model = &plan->model;
  int intervals = model->knots - 3, vectors = plan->vectors;
  float width = model->last - model->first, at = (angle - model->first) / width;
  at = larger(smaller(model->is_sector ? at : at - floorf(at), 1), 0) * intervals;
  int knot = within((int)at, intervals - 1);
  float t = at - knot, s = 1 - t, rate = plan->frequency_per_radian[0] * intervals / width;
  float values[4] = {s * s * s / 6, 2.f / 3 - t * t * (1 - t / 2), 2.f / 3 - s * s * (1 - s / 2),
                     t * t * t / 6};
  float slopes[4] = {-s * s / 2, t * (1.5f * t - 2), s * (2 - 1.5f * s), t * t / 2};
  for (int i = 0; i < vectors; i++) {
    cvec value = {{0}, {0}}, slope = value;
    for (int j = 0; j < 4; j++) {
      cvec coefficient = plan->envelope[(knot + j) * vectors + i];
      value = add(value, scale(coefficient, splat(values[j])));
      slope = add(slope, scale(coefficient, splat(rate * slopes[j])));
    }
    derivative[i] = add(multiply(derivative[i], value), multiply(a[i], slope));
    a[i] = multiply(a[i], value);
  }
}

/* Writes a [M], and its derivatives [AXES][M] by steps of `frequency_per_radian`. */
static void respond(const cadmm_plan *plan, point p, cvec *a, cvec *derivatives) {
  float frame[BLOCKS][3];
  frame_at(plan, p, frame);
  for (int i = 0; i < plan->vectors; i++) {
    vec turns[BLOCKS] = {{0}};
  UNROLL for (int n = 0; n < 3 * BLOCKS; n++)
      turns[n / 3] += frame[n / 3][n % 3] * plan->places[n % 3][i];
    a[i] = scale(phasor(turns[0]), plan->occupied[i]);
    for (int axis = 0; axis < AXES; axis++) {
      vec radians = turns[1 + axis] * (2 * (float)PI * plan->frequency_per_radian[axis]);
      derivatives[axis * plan->vectors + i] = scale((cvec){-a[i].im, a[i].re}, radians);
    }
  }
  if (plan->model.knots) apply_envelope(plan, p.along[0], a, derivatives);
}

/* The sum of conj(a) b over so many vectors, in every lane. */
INLINE cvec inner(const cvec *a, const cvec *b, int vectors) {
  cvec sum = multiply_conj(b[0], a[0]);
  for (int i = 1; i < vectors; i++) sum = add(sum, multiply_conj(b[i], a[i]));
  return (cvec){splat(sum_lanes(sum.re)), splat(sum_lanes(sum.im))};
}

INLINE cvec splat_of(const cvec *array, int i) {
  return (cvec){splat(RE(array, i)), splat(IM(array, i))};
}

INLINE point bin_point(const cadmm_plan *plan, int n) {
  point p;
  memcpy(p.along, plan->model.grid + (size_t)n * AXES, sizeof p.along);
  return p;
}

static size_t plan_bytes(const general_model *model) {
  size_t vectors = vectors_for(model->channels), table = vectors_for(model->bins);
  return 1024 + sizeof(cadmm_plan) +
         sizeof(cvec) * (vectors * (2 + BLOCKS + model->knots) + table * model->channels);
}

INLINE const cadmm_plan *plan_in(const void *memory) {
  return take(&(char *){(char *)memory}, 0);
}

static void prepare(const general_model *model, void *memory) {
  char *cursor = memset(memory, 0, plan_bytes(model));
  cadmm_plan *plan = take(&cursor, sizeof *plan);
  int channels = model->channels, vectors = vectors_for(channels);
  *plan = (cadmm_plan){.model = *model, .vectors = vectors};
  plan->grid_vectors = vectors_for(model->bins);
  plan->noise_floor = 1e-8f;
  for (int a = 0; a < AXES; a++) {
    for (int b = 0; b < AXES; b++) plan->metric[a][b] = model->metric[a][b];
    plan->frequency_per_radian[a] = sqrtf(3 / model->metric[a][a]) / (float)PI;
    plan->noise_floor += 4e-12f * model->metric[a][a];
  }
  plan->occupied = take(&cursor, vectors * sizeof(vec));
  for (int i = 0; i < 3; i++) plan->places[i] = take(&cursor, vectors * sizeof(vec));
  plan->envelope = take(&cursor, (size_t)model->knots * vectors * sizeof(cvec));
  for (int m = 0; m < channels; m++) {
    plan->occupied[m / LANES][m % LANES] = 1;
    for (int i = 0; i < 3; i++) plan->places[i][m / LANES][m % LANES] = model->places[3 * m + i];
    for (size_t knot = 0; knot < (size_t)model->knots; knot++) {
      RE(plan->envelope + knot * vectors, m) = model->envelope[2 * (knot * channels + m)];
      IM(plan->envelope + knot * vectors, m) = model->envelope[2 * (knot * channels + m) + 1];
    }
  }
  cvec *a = take(&cursor, BLOCKS * vectors * sizeof(cvec));
  plan->table = take(&cursor, 0);
  for (int n = 0; n < model->bins; n++) {
    respond(plan, bin_point(plan, n), a, a + vectors);
    float unit = sqrtf(channels / larger(inner(a, a, vectors).re[0], FLT_MIN * channels));
    cvec *entry = plan->table + (size_t)(n / LANES) * channels;
    for (int m = 0; m < channels; m++)
      entry[m].re[n % LANES] = unit * RE(a, m), entry[m].im[n % LANES] = unit * IM(a, m);
  }
}

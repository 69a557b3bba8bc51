/* From a fitted frequency to a direction. `graph/directions.py` is its readable twin. */

typedef struct {
  point frequency; /* of all its aliases the nearest to broadside, on the array's own lattice */
  point sines;     /* that frequency over the spacings: sin(a), or sin(a) cos(e) and sin(e) */
  float slopes[AXES][AXES]; /* of the sines, by the fit's frequency */
  float covariance[AXES][AXES]; /* of the fit's frequency */
} direction;

/* The angle of each sine in degrees, as exactly as float32 allows. Beyond a sine of a half it takes
 * asin(x) = pi / 2 - 2 asin(sqrt((1 - x) / 2)), so a polynomial for small sines serves all. */
static vec degrees_of(vec sines) {
  static const float series[5] = {0.04215346f, 0.02418530f, 0.04546982f, 0.07495293f, 0.16666753f};
  vec size = minimum(maximum(sines, -sines), splat(1));
  ivec is_large = size > 0.5f;
  vec square = choose(is_large, (1 - size) / 2, size * size), sum = splat(series[0]);
  vec small = choose(is_large, square_root(square), size);
  UNROLL for (int i = 1; i < 5; i++) sum = sum * square + series[i];
  vec degrees = (small + small * square * sum) * (float)(180 / PI);
  degrees = choose(is_large, 90 - 2 * degrees, degrees);
  return choose(sines < 0, -degrees, degrees);
}

/* The angle of a sine, and half the width of the angles within one deviation of that sine. */
static void write_angle(float sine, float deviation, float *angle_deg, float *std_deg) {
  vec degrees = degrees_of((vec){sine, sine - deviation, sine + deviation});
  *angle_deg = degrees[0];
  *std_deg = (degrees[2] - degrees[1]) / 2;
}

INLINE float length_of(point p) {
  return AXES > 1 ? hypotf(p.along[0], p.along[AXES - 1]) : fabsf(p.along[0]);
}

static direction direction_of(const cadmm_plan *plan, point fitted) {
  const float spacing[2] = {plan->model.spacing, plan->model.spacing_z};
  direction d = {.sines = {{FLT_MAX}}};
  /* Each alias along x has its own nearest one along z. */
  int reach = AXES > 1 ? plan->basis[0][0] / 2 : 0;
  for (int turn = -reach; turn <= reach; turn++) {
    point frequency, sines;
    for (int a = 0; a < AXES; a++) {
      float own = a ? wrap(fitted.along[a] - plan->basis[a][0] * frequency.along[0])
                    : wrap(fitted.along[0]) + turn;
      frequency.along[a] = own / plan->basis[a][a];
      sines.along[a] = frequency.along[a] / spacing[a];
    }
    if (turn > -reach && length_of(sines) >= length_of(d.sines)) continue;
    d.frequency = frequency;
    d.sines = sines;
  }
  for (int a = 0; a < AXES; a++) {
    d.slopes[a][a] = 1 / (spacing[a] * plan->basis[a][a]);
    for (int b = 0; b < a; b++)
      d.slopes[a][b] = -d.slopes[a][a] * plan->basis[a][b] / plan->basis[b][b];
  }
  return d;
}

/* The standard deviation of the sines' sum with these weights. */
static float deviation_along(const direction *d, point weights) {
  float slope[AXES] = {0}, variance = 0;
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++) slope[b] += weights.along[a] * d->slopes[a][b];
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++) variance += slope[a] * d->covariance[a][b] * slope[b];
  return sqrtf(larger(variance, 0));
}

static int exists(const direction *d) {
  float length = length_of(d->sines);
  return length <= 1 || length * (length - 1) <= ENDFIRE_DEVIATIONS * deviation_along(d, d->sines);
}

/* A direction that lies past endfire is written as the nearest one that does not. */
static void write_angles(const direction *d, cadmm_targets *out, int slot) {
  float length = larger(length_of(d->sines), 1), sine = d->sines.along[0] / length;
  point weights = {{1}};
#if AXES > 1
  float up = d->sines.along[1] / length, cosine = sqrtf(larger(1 - up * up, 1e-12f));
  write_angle(up, deviation_along(d, (point){{0, 1}}), out->elevation_deg + slot,
              out->elevation_std_deg + slot);
  sine = larger(smaller(sine / cosine, 1), -1);
  weights = (point){{1 / cosine, sine * up / (cosine * cosine)}};
#endif
  write_angle(sine, deviation_along(d, weights), out->angle_deg + slot, out->angle_std_deg + slot);
}

/* What a search keeps, whatever the array and the data are.
 *
 * This file, steps.inc, cholesky.inc, search.inc and beam.inc know nothing of lattices. The unit
 * that includes them says what is `observed`, what a `criterion` is, and how a fit is evaluated.
 */

typedef struct criterion criterion;

/* A direction's coordinates, or a step of them. On a lattice they are spatial frequencies. */
typedef struct {
  float along[AXES];
} point;

typedef struct {
  point frequency, step;
  float re, im; /* its amplitude at the array's centre */
  float worth;  /* what the residual would grow by without it */
  /* The frequency's covariance at a noise variance of 2M. Axes a and b have entry a + b. */
  float spread[2 * AXES - 1];
} target;

typedef struct {
  const observed *snapshot;
  int count;
  float ridge;    /* the weight of the amplitudes' prior */
  float residual; /* the energy left */
  float misfit;   /* the same, as the criterion weighs it */
  float cost;     /* without surcharges, once it has been priced */
  float size;     /* the sum of the squared amplitudes */
  float gain;     /* how much of the residual the step is expected to remove */
  float weight;   /* of the first column of the data, where they have several */
  target targets[CADMM_MAX_TARGETS];
} fit;

/* The same numbers, of LANES fits. */
typedef struct {
  vec residual, size, gain;
  struct {
    cvec amplitude;
    vec step[AXES], worth, spread[2 * AXES - 1];
  } targets[];
} solution;

typedef struct {
  const criterion *c;
  fit *current, *trial; /* the two of `fits`, in turn */
  float length;         /* the share of the current fit's step that the trial takes */
  float lowest;         /* the best fit's cost */
  float first_residual; /* what the fit of the start has promised to leave */
  int iterations, moves, phase, added;
  int is_started, may_be_masked;
  fit best, fits[2];
} searcher;

/* What a beam keeps of a fit. */
typedef struct {
  float residual;
  point frequency[CADMM_MAX_TARGETS];
  float re[CADMM_MAX_TARGETS], im[CADMM_MAX_TARGETS];
} node;

typedef struct {
  const observed *snapshot;
  node *nodes, *parents; /* best first. Each has room for one more than the width. */
  int width, number;     /* the most nodes, and how many there are */
  int count;             /* the targets of each */
} beam;

INLINE float wrap(float frequency) { return frequency - floorf(frequency + 0.5f); }

INLINE float squared_length(const float metric[AXES][AXES], point d) {
  float sum = 0;
  for (int a = 0; a < AXES; a++)
    for (int b = 0; b < AXES; b++) sum += d.along[a] * metric[a][b] * d.along[b];
  return sum;
}

/* Takes `bytes` from the memory at `*cursor`, aligned for vectors. */
static void *take(char **cursor, size_t bytes) {
  char *start = *cursor + (-(uintptr_t)*cursor & 63);
  *cursor = start + bytes;
  return start;
}

/* What the kernel keeps while it works, and where that lies in the scratch memory. */

typedef struct {
  point frequency, step;
  float re, im; /* its amplitude at the array's centre */
  float worth;  /* what the residual would grow by without it */
  /* The frequency's covariance at a noise variance of 2M. Axes a and b have entry a + b. */
  float spread[2 * AXES - 1];
} target;

typedef struct {
  const cvec *snapshot; /* [M] at unit power; 0 in the padding */
  int count;
  float ridge;    /* the weight of the amplitudes' prior */
  float residual; /* the energy left */
  float misfit;   /* the same, as the criterion weighs it */
  float size;     /* the sum of the squared amplitudes */
  float gain;     /* how much of the residual the step is expected to remove */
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

/* One way to explain what a fit leaves. It does not apply if `samples` is 0. */
typedef struct {
  float samples;
  float penalty[CADMM_MAX_TARGETS + 1]; /* for each number of targets that is allowed */
} noise_model;

typedef struct {
  const float *thresholds;
  int is_counted;       /* the number of targets was given */
  int fewest, most;     /* targets */
  float thermal, error; /* the variances that were given, or 0 */
  float magnitude;      /* the share of their sum that changes the channels' magnitudes */
  float crowding;       /* what a pair inside one beamwidth costs */
  float bend;           /* what a bent wavefront can explain, as a share of a target's power */
  float bias;
  noise_model given;   /* by that noise: samples log(1 + misfit / bias) + penalty */
  noise_model unknown; /* by noise of any variance: samples log(residual) + penalty */
} criterion;

typedef struct {
  const criterion *c;
  fit *current, *trial; /* the two of `fits`, in turn */
  float length;         /* the share of the current fit's step that the trial takes */
  float lowest;         /* the best fit's cost */
  int iterations, moves, phase, added;
  int is_started, may_be_masked;
  fit best, fits[2];
} searcher;

typedef struct {
  int excess;    /* the fit leaves clearly more than the noise that was given */
  int saturated; /* more is there than the array can resolve */
  int blurred;   /* and for that reason no angle is precise */
} verdict;

/* What a beam keeps of a fit. */
typedef struct {
  float residual;
  point frequency[CADMM_MAX_TARGETS];
  float re[CADMM_MAX_TARGETS], im[CADMM_MAX_TARGETS];
} node;

typedef struct {
  const cvec *snapshot;
  node *nodes, *parents; /* best first. Each has room for one more than the width. */
  int width, number;     /* the most nodes, and how many there are */
  int count;             /* the targets of each */
} beam;

/* One snapshot. */
typedef struct {
  cvec *snapshot, *weighed; /* [M]. The second is what `polish` fits in place of the first. */
  float rms;
  int effort, rounds;
  int stage, last; /* of the wider search, and the targets that its beam grows to */
  float hope;      /* the cost of the beam's best fit so far */
  float lowest;    /* that of `best` */
  beam beam;
  verdict v;
  criterion c;
  searcher search;
  fit start, best;
} row;

typedef struct {
  cvec *data;     /* [N] FFT(A^H y) in slot order */
  cvec *state;    /* [N] the transform's workspace */
  cvec *dual;     /* [N] u - S(u) */
  cvec *last;     /* [N] the last layer's u */
  float *levels;  /* [2][N], each with a vector of room on either side */
  cvec *residual; /* [M] */
  cvec *steering; /* [K][M] */
  cvec *sums;     /* one fit's inner products, before their lanes are added up */
  cvec *products; /* those of LANES fits */
  cvec *matrix;   /* [K][(AXES + 2) K + 1], column by column */
  vec *normal;    /* [AXES K][2 AXES K + 1], likewise */
  solution *solution;
  fit *children;   /* [2][LANES] */
  char *rest;      /* for the rows */
} workspace;

static workspace lay_out(const cadmm_plan *plan, void *scratch) {
  /* The gaps keep the grids from lying multiples of 4 KB apart, which stalls x86's loads. */
  size_t grid = (plan->fft.vectors + 5) * sizeof(cvec), channels = plan->vectors * sizeof(cvec);
  size_t k = plan->model.max_targets;
  size_t products = (3 * AXES * k * (k + 1) / 2 + LANES) * sizeof(cvec);
  workspace w = {.rest = scratch};
  w.data = take(&w.rest, grid);
  w.state = take(&w.rest, grid);
  w.dual = take(&w.rest, grid);
  w.last = take(&w.rest, grid);
  w.levels = (float *)take(&w.rest, grid) + LANES;
  w.residual = take(&w.rest, channels);
  w.steering = take(&w.rest, k * channels);
  w.sums = take(&w.rest, products);
  w.products = take(&w.rest, products);
  w.matrix = take(&w.rest, ((AXES + 2) * k + 1) * k * sizeof(cvec));
  w.normal = take(&w.rest, (2 * AXES * k + 1) * AXES * k * sizeof(vec));
  w.solution = take(&w.rest, sizeof(solution) + k * sizeof w.solution->targets[0]);
  w.children = take(&w.rest, 2 * LANES * sizeof(fit));
  return w;
}

/* What the kernel keeps while it works, and where that lies in the scratch memory. */

/* One way to explain what a fit leaves. It does not apply if `samples` is 0. */
typedef struct {
  float samples;
  float penalty[CADMM_MAX_TARGETS + 1]; /* for each number of targets that is allowed */
} noise_model;

struct criterion {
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
};

typedef struct {
  int excess;    /* the fit leaves clearly more than the noise that was given */
  int saturated; /* more is there than the array can resolve */
  int blurred;   /* and for that reason no angle is precise */
} verdict;

/* One snapshot. */
typedef struct {
  const cadmm_plan *plan;     /* of the channels that it has */
  observed snapshot, weighed; /* the second is what `polish` fits in place of the first */
  float rms;
  int effort, rounds;
  int stage, last; /* of the wider search, and the targets that its beam grows to */
  int depth;       /* the most targets that any beam grows to */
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

/* What the general fit keeps while it works, and where that lies in the scratch memory. */

/* A block of T snapshots, as the eigenvectors of its covariance, strongest first. Powers and
 * variances are shares of a channel's mean power. */
struct observed {
  int number, vectors; /* the columns C, and the vectors that hold one channel of them */
  cvec *columns;       /* [C / LANES][M], each at unit power. Their lanes are columns. */
  float *powers;       /* [C + 1], which add up to 1; the last is 0 */
  double power;        /* of a channel, in the input's units */
  float snapshots;     /* T */
  float floor;         /* the noise that rounding makes */
  vec *live;           /* [M] 1; 0 for a channel that holds only zeros, and in the padding */
  int rank;            /* the number of the others */

  int strong;                           /* the first columns, which have a variance of their own */
  float thermal;                        /* the noise variance if it was given, else 0 */
  float least_error, largest_error;     /* of the array */
  float plausible;                      /* the most of a strong column that may be such an error */
  float sensitivity[CADMM_MAX_TARGETS]; /* a strong column's variance at a noise variance of 1 */
  float ceiling[CADMM_MAX_TARGETS + 1]; /* the most that a column weighs among the weak ones */
  float weak_power;                     /* the noise variance, were the weak columns mere noise */
  float weak_signal;                    /* how much of that is surely more than the given noise */
  float trusted, weak_weight; /* the snapshots that they count as, and the weight of each */
  float strong_samples;       /* the independent channels of a strong column */
  float empty;                /* the negative log-likelihood of no target */
};

/* Those that so many targets leave to the noise. */
INLINE float dimensions_of(const observed *d, int count) { return larger(d->rank - count, 0.5f); }

/* What the likelihood makes of the shares that a fit leaves of each column. */
typedef struct {
  float nats;
  float noise;    /* the thermal variance that they show */
  float slope;    /* of the nats, by the power that is left in the weak columns */
  float leftover; /* the largest share of a column that may hold further targets */
} appraisal;

struct criterion {
  int is_counted, fewest, most;
  float penalty[CADMM_MAX_TARGETS + 1];
  float crowding; /* what a pair inside one beamwidth costs */
};

typedef struct {
  observed *data;
  cvec *steering;   /* [K][M], and then the derivatives [K][AXES][M] */
  cvec *basis;      /* [K][M], orthonormal */
  cvec *residual;   /* [C / LANES][M] */
  cvec *amplitudes; /* [K][C / LANES] */
  float *left;      /* [C], the power of each column's residual */
  float *weights;   /* [C], the nats that it costs */
  float *curvature; /* [C], the same without what noise adds in any direction */
  float *levels;    /* [N] */
  cvec *matrix;     /* [K][(AXES + 2) K + C / LANES], column by column */
  cvec *products;   /* [AXES K] */
  vec *normal;
  solution *solution;
  fit *children;
  node *nodes;
  cvec *roots;    /* [C][M], a square root of the covariance. Its lanes are channels. */
  double *factor; /* [C + 1][M][2] */
  char *rest;
} workspace;

INLINE int most_columns(const cadmm_plan *plan, const general_job *job) {
  return job->snapshots ? (int)job->number : plan->model.channels;
}

/* Scratch memory of NULL is only measured. */
static workspace lay_out(const cadmm_plan *plan, const general_job *job, void *scratch,
                         size_t *bytes) {
  size_t k = plan->model.max_targets, m = plan->model.channels, c = most_columns(plan, job);
  size_t channels = plan->vectors * sizeof(cvec), across = vectors_for((int)c);
  size_t row = (across + 1) * sizeof(vec);
  workspace w = {.rest = scratch};
  observed data = {0};
  *bytes = 0;
#define TAKE(size) (*bytes += (size) + 64, scratch ? take(&w.rest, size) : NULL)
  w.data = TAKE(sizeof data);
  data.columns = TAKE(across * m * sizeof(cvec));
  data.powers = TAKE(row);
  data.live = TAKE(channels);
  w.steering = TAKE(BLOCKS * k * channels);
  w.basis = TAKE(k * channels);
  w.residual = TAKE(across * m * sizeof(cvec));
  w.amplitudes = TAKE(k * across * sizeof(cvec));
  w.left = TAKE(row);
  w.weights = TAKE(row);
  w.curvature = TAKE(row);
  w.levels = TAKE(plan->grid_vectors * sizeof(vec));
  w.matrix = TAKE(k * ((AXES + 2) * k + across) * sizeof(cvec));
  w.products = TAKE(AXES * k * sizeof(cvec));
  w.normal = TAKE((2 * AXES * k + 1) * AXES * k * sizeof(vec));
  w.solution = TAKE(sizeof(solution) + k * sizeof w.solution->targets[0]);
  w.children = TAKE(2 * LANES * sizeof(fit));
  w.nodes = TAKE(2 * (CADMM_MAX_EFFORT + 1) * sizeof(node));
  w.roots = TAKE(c * channels);
  w.factor = TAKE(job->snapshots ? 0 : (c + 1) * m * 2 * sizeof(double));
#undef TAKE
  if (scratch) *w.data = data;
  return w;
}

static size_t scratch_bytes(const void *memory, const general_job *job) {
  size_t bytes;
  lay_out(plan_in(memory), job, NULL, &bytes);
  return bytes;
}

/* The tables that are made once from a model, and the layout of the scratch memory. */

#define SMALLEST_REACH 0.35f

/* Where a channel lands in the FFT of A^H y: in bin -p, with the sign (-1)^p. */
typedef struct {
  int32_t slot;
  float sign;
} placement;

struct cadmm_plan {
  fft_plan fft;
  cadmm_model model;
  cvec *resolvents; /* [L][N] in slot order, divided by N for the inverse transform */
  placement *network_bins;

  /* The fit works on the positions divided by their common stride, where no frequency is an alias
   * of another, and centred, where a frequency hardly moves its amplitude. */
  int stride;
  float centre;
  float aperture; /* the root mean square of the centred positions */
  float beamwidth;
  float noise_floor;
  float sparseness; /* places on the array's lattice, for each channel */
  placement *scan_bins;
  vec *offsets;  /* [M] the centred positions; 0 in the padding */
  vec *occupied; /* [M] 1; 0 in the padding */
  float *reach;  /* [2N] the share of a steering vector that a target n bins away cannot imitate */
};

/* What the wider search keeps of a fit. */
typedef struct {
  float residual;
  float frequency[CADMM_MAX_TARGETS], re[CADMM_MAX_TARGETS], im[CADMM_MAX_TARGETS];
} node;

typedef struct {
  cvec *data;     /* [N] FFT(A^H y) in slot order */
  cvec *state;    /* [N] the transform's workspace */
  cvec *dual;     /* [N] u - S(u) */
  cvec *last;     /* [N] the last layer's u */
  float *levels;  /* [2][N], each with a vector of room on either side */
  cvec *snapshot; /* [M] at unit power; 0 in the padding */
  cvec *residual; /* [M] */
  cvec *weighed;  /* [M] what `polish` fits in place of the snapshot */
  cvec *steering; /* [K][M] */
  vec *sums;      /* 3K^2 + K inner products, in whole groups of LANES */
  cvec *system;   /* [2K][2K + 1] */
  node *nodes;    /* [2][CADMM_MAX_EFFORT + 1] */
} workspace;

/* Takes `bytes` from the memory at `*cursor`, aligned for vectors. */
static void *take(char **cursor, size_t bytes) {
  char *start = *cursor + (-(uintptr_t)*cursor & 63);
  *cursor = start + bytes;
  return start;
}

static workspace lay_out(const cadmm_plan *plan, void *scratch) {
  size_t grid = plan->fft.vectors * sizeof(cvec);
  size_t row = vectors_for(plan->model.channels) * sizeof(cvec);
  int k = plan->model.max_targets;
  char *cursor = scratch;
  workspace w;
  w.data = take(&cursor, grid);
  w.state = take(&cursor, grid);
  w.dual = take(&cursor, grid);
  w.last = take(&cursor, grid);
  w.levels = (float *)take(&cursor, grid + 4 * sizeof(vec)) + LANES;
  w.snapshot = take(&cursor, row);
  w.residual = take(&cursor, row);
  w.weighed = take(&cursor, row);
  w.steering = take(&cursor, k * row);
  w.sums = take(&cursor, (3 * k * k + k + LANES) * sizeof(vec));
  w.system = take(&cursor, 2 * k * vectors_for(2 * k + 1) * sizeof(cvec));
  w.nodes = take(&cursor, 2 * (CADMM_MAX_EFFORT + 1) * sizeof(node));
  return w;
}

static placement place(int size, int position) {
  return (placement){slot_of_bin(size, -position & (size - 1)), position & 1 ? -1.f : 1.f};
}

/* Writes the FFT of A^H x, times factor / N. */
static void scatter(const cadmm_plan *plan, const placement *bins, cvec *x, float factor,
                    cvec *out) {
  memset(out, 0, plan->fft.vectors * sizeof(cvec));
  for (int m = 0; m < plan->model.channels; m++) {
    RE(out, bins[m].slot) += factor * bins[m].sign * RE(x, m);
    IM(out, bins[m].slot) += factor * bins[m].sign * IM(x, m);
  }
}

static int common_stride(const cadmm_model *model) {
  int stride = 0;
  for (int m = 1; m < model->channels; m++) {
    int distance = model->positions[m] - model->positions[0];
    for (distance = distance < 0 ? -distance : distance; distance;) {
      int rest = stride % distance;
      stride = distance;
      distance = rest;
    }
  }
  return stride;
}

static void prepare_network(cadmm_plan *plan) {
  const cadmm_model *model = &plan->model;
  int size = model->grid_size;
  for (int k = 0; k < size; k++) {
    int slot = slot_of_bin(size, k);
    for (int layer = 0; layer < model->layers; layer++) {
      const float *eigenvalue = model->gains + 2 * (layer * size + k);
      float relaxation = model->steps ? model->steps[2 * layer] : 1;
      RE(plan->resolvents, layer * size + slot) = relaxation * eigenvalue[0] / size;
      IM(plan->resolvents, layer * size + slot) = relaxation * eigenvalue[1] / size;
    }
  }
  for (int m = 0; m < model->channels; m++)
    plan->network_bins[m] = place(size, model->positions[m]);
}

/* 1 less the squared correlations of a steering vector with another and with its derivative. */
static float reach_at(const cadmm_plan *plan, float distance) {
  cvec beam = {{0}, {0}}, slope = {{0}, {0}};
  for (int i = 0; i < vectors_for(plan->model.channels); i++) {
    cvec a = phasor(distance * plan->offsets[i]);
    beam = add(beam, scale(a, plan->occupied[i] / (float)plan->model.channels));
    slope = add(slope, scale(a, plan->offsets[i] / (plan->aperture * plan->model.channels)));
  }
  float parts[4] = {sum_lanes(beam.re), sum_lanes(beam.im), sum_lanes(slope.re),
                    sum_lanes(slope.im)};
  float reach = 1;
  for (int i = 0; i < 4; i++) reach -= parts[i] * parts[i];
  return larger(reach, SMALLEST_REACH);
}

static void prepare_fit(cadmm_plan *plan) {
  const cadmm_model *model = &plan->model;
  int channels = model->channels, size = model->grid_size;
  double mean = 0, variance = 0;
  int32_t first = model->positions[0], last = first;
  for (int m = 0; m < channels; m++) {
    mean += model->positions[m];
    first = model->positions[m] < first ? model->positions[m] : first;
    last = model->positions[m] > last ? model->positions[m] : last;
  }
  plan->sparseness = (float)((last - first) / plan->stride + 1) / channels;
  mean /= channels;
  for (int m = 0; m < channels; m++) {
    double offset = (model->positions[m] - mean) / plan->stride;
    variance += offset * offset / channels;
    plan->offsets[m / LANES][m % LANES] = (float)offset;
    plan->occupied[m / LANES][m % LANES] = 1;
    plan->scan_bins[m] = place(size, (model->positions[m] - model->positions[0]) / plan->stride);
  }
  plan->centre = (float)(mean / plan->stride);
  plan->aperture = (float)sqrt(variance);
  plan->beamwidth = (float)(1 / sqrt(12 * variance + 1));
  /* Below this, the residual is float32's rounding of the phases. */
  plan->noise_floor = (float)(1e-8 + 1e-11 * variance);
  for (int n = 0; n < size; n++)
    plan->reach[n] = plan->reach[n + size] = reach_at(plan, (float)n / size);
}

const cadmm_plan *cadmm_prepare(const cadmm_model *model, void *memory, size_t bytes) {
  int channels = model->channels, size = model->grid_size;
  if (size < BLOCK || size > 8192 || (size & (size - 1)) || channels < 2 || model->layers < 0 ||
      model->max_targets < 1 || model->max_targets > CADMM_MAX_TARGETS ||
      2 * model->max_targets > channels || !common_stride(model) ||
      bytes < CADMM_PLAN_BYTES(channels, size, model->layers))
    return NULL;
  memset(memory, 0, bytes);
  char *cursor = memory;
  cadmm_plan *plan = take(&cursor, sizeof *plan);
  plan->model = *model;
  plan->stride = common_stride(model);
  prepare_fft(&plan->fft, size, take(&cursor, size / LANES * sizeof(cvec)));
  plan->resolvents = take(&cursor, model->layers * (size / LANES) * sizeof(cvec));
  plan->network_bins = take(&cursor, channels * sizeof(placement));
  plan->scan_bins = take(&cursor, channels * sizeof(placement));
  plan->offsets = take(&cursor, vectors_for(channels) * sizeof(vec));
  plan->occupied = take(&cursor, vectors_for(channels) * sizeof(vec));
  plan->reach = take(&cursor, 2 * size * sizeof(float));
  prepare_network(plan);
  prepare_fit(plan);
  return plan;
}

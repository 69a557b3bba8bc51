/* The tables that are made once from a model. */

#define MOMENTS (AXES * (AXES + 3) / 2)

/* Where a channel lands in the FFT of A^H y: in bin -p, with the sign (-1)^p on each axis. */
typedef struct {
  int32_t slot;
  float sign;
} placement;

struct cadmm_plan {
  fft_plan fft;
  cadmm_model model;
  int sizes[AXES];  /* of the grid; the last axis runs along its rows */
  cvec *resolvents; /* [L][N] in slot order, divided by N for the inverse transform */
  placement *network_bins;

  /* The fit works on the positions in units of `basis`, where no frequency is an alias of another,
   * and centred, where a frequency hardly moves its amplitude. */
  int basis[AXES][AXES];
  int vectors;              /* that hold the channels */
  float frequency_per_radian[AXES]; /* of phase at the root mean square of the centred positions */
  float correlation;        /* between the two axes */
  float metric[AXES][AXES]; /* d M d is the square of a frequency d, in beamwidths */
  float noise_floor, noise_per_residual[CADMM_MAX_TARGETS + 1];
  float sparseness; /* places on the array's lattice, for each channel */
  placement *scan_bins;
  vec *offsets[AXES]; /* [M] the centred positions; 0 in the padding */
  /* For each vector of channels: each axis's slopes, which are the offsets over their root mean
   * square, and then the products of two slopes. */
  vec *moments;
  vec *occupied;      /* [M] 1; 0 in the padding */
  /* [rows][2 columns] the share of a steering vector that a target so far away cannot imitate */
  float *reach;
};

/* The transform's passes take the first axis first, so its bins are the low digits. */
static placement place(const cadmm_plan *plan, const int32_t *position) {
  int bin = 0, odd = 0;
  for (int a = AXES - 1; a >= 0; a--) {
    bin = bin * plan->sizes[a] + (-position[a] & (plan->sizes[a] - 1));
    odd ^= position[a] & 1;
  }
  return (placement){slot_of_bin(plan->model.grid_size, bin), odd ? -1.f : 1.f};
}

/* Writes the FFT of A^H x, times factor / N. */
static void scatter(const cadmm_plan *plan, const placement *bins, const cvec *x, float factor,
                    cvec *out) {
  memset(out, 0, plan->fft.vectors * sizeof(cvec));
  for (int m = 0; m < plan->model.channels; m++) {
    RE(out, bins[m].slot) += factor * bins[m].sign * RE(x, m);
    IM(out, bins[m].slot) += factor * bins[m].sign * IM(x, m);
  }
}

#if AXES == 1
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
#endif

/* Returns 0 if the grid or the positions are of no use. */
static int prepare_lattice(cadmm_plan *plan) {
  const cadmm_model *model = &plan->model;
#if AXES == 1
  plan->sizes[0] = model->grid_size;
  plan->basis[0][0] = common_stride(model);
  return model->grid_size <= 8192 && plan->basis[0][0];
#else
  int columns = model->grid_size_z;
  if (columns < 16 || model->grid_size < 16 * columns || model->grid_size % columns) return 0;
  plan->sizes[0] = model->grid_size / columns;
  plan->sizes[1] = columns;
  for (int i = 0; i < 4; i++) plan->basis[i / 2][i % 2] = model->basis[i];
  return model->grid_size <= 65536 && plan->basis[0][0] > 0 && plan->basis[1][1] > 0;
#endif
}

static void prepare_network(cadmm_plan *plan) {
  const cadmm_model *model = &plan->model;
  int size = model->grid_size, columns = plan->fft.columns;
  for (int k = 0; k < size; k++) {
    int slot = slot_of_bin(size, k / columns + k % columns * (size / columns));
    for (int layer = 0; layer < model->layers; layer++) {
      const float *eigenvalue = model->gains + 2 * (layer * size + k);
      float relaxation = model->steps ? model->steps[2 * layer] : 1;
      RE(plan->resolvents, layer * size + slot) = relaxation * eigenvalue[0] / size;
      IM(plan->resolvents, layer * size + slot) = relaxation * eigenvalue[1] / size;
    }
  }
  for (int m = 0; m < model->channels; m++)
    plan->network_bins[m] = place(plan, model->positions + AXES * m);
}

/* The complex degrees of freedom that a fit leaves to the noise. */
#define SAMPLES_A_TARGET (1 + AXES / 2.f)
INLINE float noise_samples(const cadmm_plan *plan, int count) {
  return plan->model.channels - SAMPLES_A_TARGET * count;
}

/* The turns of phase that a frequency gives the i-th vector of channels. */
INLINE vec turns_of(const cadmm_plan *plan, point frequency, int i) {
  vec turns = frequency.along[0] * plan->offsets[0][i];
  for (int a = 1; a < AXES; a++) turns += frequency.along[a] * plan->offsets[a][i];
  return turns;
}

/* 1 less the squared correlations of a steering vector with another and with its derivatives. */
static float reach_at(const cadmm_plan *plan, point distance) {
  cvec sums[AXES + 1] = {{{0}, {0}}};
  for (int i = 0; i < plan->vectors; i++) {
    cvec a = scale(phasor(turns_of(plan, distance, i)), plan->occupied[i]);
    sums[0] = add(sums[0], a);
    for (int axis = 0; axis < AXES; axis++)
      sums[axis + 1] = add(sums[axis + 1], scale(a, plan->moments[i * MOMENTS + axis]));
  }
  /* The second slope counts without the part that it shares with the first. */
  float rho = plan->correlation, reach = 1;
  sums[AXES] =
      scale(subtract(sums[AXES], scale(sums[1], splat(rho))), splat(1 / sqrtf(1 - rho * rho)));
  for (int n = 0; n <= AXES; n++) {
    float re = sum_lanes(sums[n].re), im = sum_lanes(sums[n].im);
    reach -= (re * re + im * im) / plan->model.channels / plan->model.channels;
  }
  return larger(reach, SMALLEST_REACH_SHARE);
}

/* Channel m's position from the first, in units of the basis. */
static void reduce(const cadmm_plan *plan, int m, int32_t *reduced) {
  const int32_t *positions = plan->model.positions;
  for (int a = AXES - 1; a >= 0; a--) {
    reduced[a] = positions[AXES * m + a] - positions[a];
    for (int b = a + 1; b < AXES; b++) reduced[a] -= reduced[b] * plan->basis[b][a];
    reduced[a] /= plan->basis[a][a];
  }
}

static void prepare_fit(cadmm_plan *plan) {
  int channels = plan->model.channels;
  int32_t p[AXES], first[AXES] = {0}, last[AXES] = {0};
  double mean[AXES] = {0}, covariance[AXES][AXES] = {{0}}, variance = 0;
  for (int m = 0; m < channels; m++) {
    reduce(plan, m, p);
    plan->scan_bins[m] = place(plan, p);
    for (int a = 0; a < AXES; a++) {
      mean[a] += (double)p[a] / channels;
      first[a] = p[a] < first[a] ? p[a] : first[a];
      last[a] = p[a] > last[a] ? p[a] : last[a];
    }
  }
  for (int m = 0; m < channels; m++) {
    reduce(plan, m, p);
    plan->occupied[m / LANES][m % LANES] = 1;
    for (int a = 0; a < AXES; a++) {
      plan->offsets[a][m / LANES][m % LANES] = (float)(p[a] - mean[a]);
      for (int b = 0; b < AXES; b++)
        covariance[a][b] += (p[a] - mean[a]) * (p[b] - mean[b]) / channels;
    }
  }
  plan->sparseness = 1;
  for (int a = 0; a < AXES; a++) {
    variance += covariance[a][a];
    plan->frequency_per_radian[a] = (float)(1 / (2 * PI * sqrt(covariance[a][a])));
    plan->sparseness *= (float)(last[a] - first[a] + 1);
    for (int b = 0; b < AXES; b++) plan->metric[a][b] = (float)(12 * covariance[a][b] + (a == b));
  }
  for (int i = 0; i < plan->vectors; i++) {
    vec *slopes = plan->moments + i * MOMENTS, *products = slopes + AXES;
    for (int a = 0; a < AXES; a++) {
      slopes[a] = plan->offsets[a][i] / (float)sqrt(covariance[a][a]);
      for (int b = 0; b <= a; b++) products[a + b] = slopes[a] * slopes[b];
    }
  }
  for (int k = 0; k <= plan->model.max_targets; k++)
    plan->noise_per_residual[k] = channels / noise_samples(plan, k);
  plan->sparseness /= (float)channels;
  if (AXES > 1)
    plan->correlation =
        (float)(covariance[0][AXES - 1] / sqrt(covariance[0][0] * covariance[AXES - 1][AXES - 1]));
  /* Below this, the residual is float32's rounding of the phases. */
  plan->noise_floor = (float)(1e-8 + 1e-11 * variance);
}

static void prepare_reach(cadmm_plan *plan) {
  int columns = plan->fft.columns;
  for (int n = 0; n < plan->model.grid_size; n++) {
    point distance = {{(float)(n / columns) / plan->sizes[0]}};
    distance.along[AXES - 1] = (float)(n % columns) / columns;
    float *row = plan->reach + n / columns * 2 * columns;
    row[n % columns] = row[n % columns + columns] = reach_at(plan, distance);
  }
}

/* Gives the fit's tables their places, and fills them with zeros. */
static void lay_out_fit(cadmm_plan *plan, char **cursor) {
  char *start = *cursor;
  plan->vectors = vectors_for(plan->model.channels);
  size_t row = plan->vectors * sizeof(vec);
  plan->scan_bins = take(cursor, plan->model.channels * sizeof(placement));
  for (int a = 0; a < AXES; a++) plan->offsets[a] = take(cursor, row);
  plan->moments = take(cursor, MOMENTS * row);
  plan->occupied = take(cursor, row);
  memset(start, 0, *cursor - start);
}

const cadmm_plan *cadmm_prepare(const cadmm_model *model, void *memory, size_t bytes) {
  int channels = model->channels, size = model->grid_size;
  if (size < BLOCK || (size & (size - 1)) || channels < 2 || model->layers < 0 ||
      model->max_targets < 1 || model->max_targets > CADMM_MAX_TARGETS ||
      (AXES + 2) * model->max_targets >= 2 * channels || (AXES > 1 && model->steps) ||
      bytes < CADMM_PLAN_BYTES(channels, size, model->layers))
    return NULL;
  memset(memory, 0, bytes);
  char *cursor = memory;
  cadmm_plan *plan = take(&cursor, sizeof *plan);
  plan->model = *model;
  if (!prepare_lattice(plan)) return NULL;
  prepare_fft(&plan->fft, size, plan->sizes[AXES - 1], take(&cursor, size / LANES * sizeof(cvec)));
  plan->resolvents = take(&cursor, model->layers * (size / LANES) * sizeof(cvec));
  plan->network_bins = take(&cursor, channels * sizeof(placement));
  lay_out_fit(plan, &cursor);
  plan->reach = take(&cursor, 2 * size * sizeof(float));
  prepare_network(plan);
  prepare_fit(plan);
  prepare_reach(plan);
  return plan;
}

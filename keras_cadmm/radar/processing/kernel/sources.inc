/* Which cells of a map can be bounces, and the point targets that they may be the bounces of.
 *
 * The direct path is the shortest and the strongest. So a *source* is a peak with nothing in front
 * of it, and its bounce lies behind it, at about its speed.
 */

#define SKIRT_BINS 2 /* the main lobe of the window, to either side */

/* A bounce is a peak, unless it is on its source's skirt. Each kind is also the one before. */
enum { OTHER, ON_A_SKIRT, PEAK, POINT };

/* A Doppler bin may have been unfolded, and both axes wrap. */
static float power_at(const crossed_job *job, int64_t doppler_bin, int64_t range_bin) {
  int row = (int)((doppler_bin + job->chirps / 2) % job->chirps), bin = (int)range_bin;
  row += row < 0 ? job->chirps : 0;
  bin += bin < 0 ? job->samples : bin >= job->samples ? -job->samples : 0;
  return job->power[(size_t)row * job->samples + bin];
}

static int kind_of(const crossed_job *job, int64_t row, int64_t bin) {
  float own = power_at(job, row, bin);
  for (int step = -1; step <= 1; step += 2)
    if (power_at(job, row, bin + step) > own || power_at(job, row + step, bin) > own) return OTHER;
  for (int nearer = SKIRT_BINS + 1; nearer <= SKIRT_BINS + 2; nearer++)
    for (int step = -SKIRT_BINS - 1; step <= SKIRT_BINS + 1; step++)
      if (power_at(job, row + step, bin - nearer) > job->limits.empty * own) return PEAK;
  return POINT;
}

/* The cells come by range. */
static void find_kinds(const crossed_job *job, uint8_t *kinds) {
  const int64_t *rows = job->doppler_bins, *bins = job->range_bins;
  int count = job->cells.count;
  for (int cell = 0; cell < count; cell++)
    kinds[cell] = (uint8_t)kind_of(job, rows[cell], bins[cell]);
  for (int point = 0; point < count; point++)
    for (int cell = point + 1; kinds[point] == POINT && cell < count; cell++) {
      if (bins[cell] > bins[point] + SKIRT_BINS) break;
      if (kinds[cell] == OTHER && bins[cell] == bins[point] + SKIRT_BINS &&
          llabs(rows[cell] - rows[point]) <= 1)
        kinds[cell] = ON_A_SKIRT;
    }
}

/* The share of a cell that is a plane wave with these sines. */
static float share_from(const cell_list *cells, int cell, float across, float up) {
  const beam_tables *t = cells->tables;
  const float *y = cells->snapshots + 2 * (size_t)cell * t->channels;
  double re = 0, im = 0, energy = 0;
  for (int m = 0; m < t->channels; m++, y += 2) {
    float turns = across * t->x[m] + up * t->z[m] + (float)cells->doppler[cell] * t->turn[m];
    cvec wave = phasor(splat(turns));
    re += y[0] * wave.re[0] + y[1] * wave.im[0], im += y[1] * wave.re[0] - y[0] * wave.im[0];
    energy += (double)y[0] * y[0] + (double)y[1] * y[1];
  }
  return (float)((re * re + im * im) / (energy * t->channels));
}

/* Of the sines that give the same response, the one nearest to straight ahead. */
static float nearest_alias(const sine_grid *grid, float sine) {
  return remainderf(sine, grid->step * (grid->size - 3));
}

/* The index of a point that can be the pair's source, or -1. A rail or a wall along the road shows
 * it again farther to the side, so it lies in the inner one of the pair's two directions. */
static int source_of(const crossed_job *job, const uint8_t *kinds, const crossed_fit *fit) {
  const crossed_limits *limits = &job->limits;
  const beam_tables *t = job->cells.tables;
  const int64_t *rows = job->doppler_bins, *bins = job->range_bins;
  float first = nearest_alias(&t->across, fit->middle[0] + fit->half_apart[0]);
  float second = nearest_alias(&t->across, fit->middle[0] - fit->half_apart[0]);
  float outwards = fabsf(second) - fabsf(first);
  if (fit->balance < limits->least_balance_behind || fabsf(outwards) < limits->least_outwards)
    return -1;
  float across = outwards > 0 ? first : second;
  float up = fit->middle[1] + (outwards > 0 ? 1 : -1) * fit->half_apart[1];
  float own = power_at(job, rows[fit->cell], bins[fit->cell]);
  for (int point = fit->cell - 1; point >= 0; point--) {
    int64_t nearer = bins[fit->cell] - bins[point];
    if (nearer > limits->source_bins) break;
    if (kinds[point] != POINT || nearer < SKIRT_BINS) continue;
    double faster = job->cells.doppler[fit->cell] + fit->fold - job->cells.doppler[point];
    if (fabs(remainder(faster, t->folds)) * job->chirps > limits->source_doppler_bins) continue;
    int is_stronger = 2 * power_at(job, rows[point], bins[point]) > own; /* than each path */
    if (is_stronger && share_from(&job->cells, point, across, up) > limits->source_share)
      return point;
  }
  return -1;
}

/* The strongest plane wave of some cells, with one cell in each lane of a vector.
 *
 * A beam is first swept across, with the powers of the array's rows added, and then up, at the
 * best place across. That takes the sum of the two grids, and not their product.
 */

typedef struct {
  vec sine, height;
} peak;

typedef struct {
  vec across, up; /* its sines */
  vec share;      /* of a snapshot with an energy of 1 */
} wave;

typedef struct {
  vec x, y, z;
} unit_vector;

typedef struct {
  cvec *groups; /* [groups], of one beam */
  cvec *rows;   /* [rows], of one beam under one fold */
  vec *levels;  /* [folds][across.size], and then [up.size] */
} sweep;

/* How many real vectors a sweep needs. */
INLINE size_t sweep_size(const beam_tables *t) {
  return 2 * (size_t)(t->groups + t->rows) + (size_t)t->folds * t->across.size + t->up.size;
}

INLINE sweep sweep_in(const beam_tables *t, vec *memory) {
  cvec *groups = (cvec *)memory;
  return (sweep){groups, groups + t->groups, (vec *)(groups + t->groups + t->rows)};
}

INLINE vec *aligned(char *memory) { return (vec *)(memory + -(uintptr_t)memory % WAVES_ALIGNMENT); }

INLINE void write_lanes(vec values, float *out, int count) {
  for (int lane = 0; lane < count; lane++) out[lane] = values[lane];
}

/* Sines beyond the horizon give the nearest direction. */
INLINE unit_vector direction_of(wave w) {
  vec shrink = reciprocal_sqrt(maximum(w.across * w.across + w.up * w.up, splat(1)));
  vec x = w.across * shrink, z = w.up * shrink;
  return (unit_vector){x, square_root(maximum(1 - x * x - z * z, splat(0))), z};
}

static void normalize(cvec *y, int channels) {
  vec energy = splat(1e-37f);
  for (int m = 0; m < channels; m++) energy += power(y[m]);
  for (int m = 0; m < channels; m++) y[m] = scale(y[m], reciprocal_sqrt(energy));
}

/* The cells of these indices at an energy of 1, aligned for their Doppler plus a fold. */
static inline void load_cells(const cell_list *cells, ivec index, ivec fold, cvec *y) {
  const beam_tables *t = cells->tables;
  vec doppler = {0};
  for (int lane = 0; lane < LANES; lane++) {
    const float *snapshot = cells->snapshots + 2 * (size_t)index[lane] * t->channels;
    doppler[lane] = (float)cells->doppler[index[lane]] + fold[lane];
    for (int m = 0; m < t->channels; m++)
      y[m].re[lane] = snapshot[2 * m], y[m].im[lane] = snapshot[2 * m + 1];
  }
  for (int g = 0, m = 0; g < t->groups; g++) {
    cvec factor = phasor(doppler * -t->turn[t->order[m]]);
    for (; m < t->group_ends[g]; m++) y[t->order[m]] = multiply(y[t->order[m]], factor);
  }
  normalize(y, t->channels);
}

/* Adds the groups of a beam into its rows. Returns the rows' powers together. */
INLINE vec add_rows(const beam_tables *t, const sweep *s, int fold) {
  vec level = {0};
  for (int r = 0, g = 0; r < t->rows; r++) {
    cvec sum = {{0}, {0}};
    for (; g < t->row_ends[r]; g++)
      sum = add(sum, multiply(s->groups[g], splat_pair(t->fold_factors, fold * t->groups + g)));
    s->rows[r] = sum;
    level += power(sum) * t->row_shares[r];
  }
  return level;
}

/* The steps from the middle of three levels to the top of their parabola, up to `most`. */
INLINE vec steps_to_top(vec left, vec middle, vec right, float most) {
  vec steps = (right - left) / maximum(4 * middle - 2 * (left + right), splat(1e-9f));
  return minimum(maximum(steps, splat(-most)), splat(most));
}

static peak peak_of(const vec *levels, const sine_grid *grid) {
  vec top = levels[1], left = levels[0], right = levels[2], place = splat(1);
  for (int i = 2; i < grid->size - 1; i++) {
    ivec is_higher = levels[i] > top;
    top = choose(is_higher, levels[i], top);
    left = choose(is_higher, levels[i - 1], left);
    right = choose(is_higher, levels[i + 1], right);
    place = choose(is_higher, splat(i), place);
  }
  vec offset = steps_to_top(left, top, right, 0.5f);
  vec from_middle = place + offset - (float)(grid->size / 2);
  return (peak){from_middle * grid->step, top + offset * (right - left) / 4};
}

/* Fills in the levels of so many folds, from 0. */
static void sweep_across(const beam_tables *t, const sweep *s, const cvec *y, int folds) {
  for (int i = 0; i < t->across.size; i++) {
    const float *weights = t->across.weights + 2 * (size_t)i * t->channels;
    for (int g = 0, m = 0; g < t->groups; g++) {
      cvec sum = {{0}, {0}};
      for (; m < t->group_ends[g]; m++)
        sum = add(sum, multiply(y[t->order[m]], splat_pair(weights, m)));
      s->groups[g] = sum;
    }
    for (int fold = 0; fold < folds; fold++)
      s->levels[fold * t->across.size + i] = add_rows(t, s, fold);
  }
}

/* The strongest wave under one of the folds that `sweep_across` has been run for. */
static wave wave_under(const beam_tables *t, const sweep *s, const cvec *y, int fold) {
  peak across = peak_of(s->levels + fold * t->across.size, &t->across);
  if (t->rows == 1) return (wave){across.sine, {0}, across.height};
  for (int g = 0, m = 0; g < t->groups; g++) {
    cvec sum = {{0}, {0}};
    for (; m < t->group_ends[g]; m++)
      sum = add(sum, multiply(y[t->order[m]], phasor(across.sine * -t->x[t->order[m]])));
    s->groups[g] = sum;
  }
  add_rows(t, s, fold);
  vec *levels = s->levels + t->folds * t->across.size;
  for (int i = 0; i < t->up.size; i++) {
    cvec sum = {{0}, {0}};
    for (int r = 0; r < t->rows; r++)
      sum = add(sum, multiply(s->rows[r], splat_pair(t->up.weights, i * t->rows + r)));
    levels[i] = power(sum) / (float)t->channels;
  }
  peak up = peak_of(levels, &t->up);
  return (wave){across.sine, up.sine, up.height};
}

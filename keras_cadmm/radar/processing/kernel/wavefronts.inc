/* The one wave of each lane's cell, and the factors that flatten it. */

typedef struct {
  const beam_tables *tables;
  const antenna_table *antennas;
  sweep sweep;
  cvec *trial; /* [channels], what a sweep is run on */
  cvec *last;  /* [channels], the factors of the round before */
  vec *paths;  /* [antennas], and then [channels] */
} wavefront_space;

/* How many real vectors that needs. */
INLINE size_t wavefront_size(const beam_tables *t, const antenna_table *antennas) {
  return sweep_size(t) + 5 * (size_t)t->channels + (antennas ? antennas->count : 0);
}

INLINE wavefront_space wavefront_in(const beam_tables *t, const antenna_table *antennas,
                                    vec *memory) {
  cvec *trial = (cvec *)(memory + sweep_size(t)), *last = trial + t->channels;
  return (wavefront_space){t, antennas, sweep_in(t, memory), trial, last,
                           (vec *)(last + t->channels)};
}

INLINE cvec choose_pair(ivec mask, cvec a, cvec b) {
  return (cvec){choose(mask, a.re, b.re), choose(mask, a.im, b.im)};
}

/* The entry of a table in a lane. Lanes beyond its end repeat the first lane's. */
INLINE size_t entry_in(int lane, int first, int count) {
  return first + lane < count ? first + lane : first;
}

/* From [count][channels][2] to a vector a channel. */
static void load_lanes(const float *snapshots, int first, int count, int channels, cvec *y) {
  for (int lane = 0; lane < LANES; lane++) {
    const float *from = snapshots + 2 * entry_in(lane, first, count) * channels;
    for (int m = 0; m < channels; m++) y[m].re[lane] = from[2 * m], y[m].im[lane] = from[2 * m + 1];
  }
}

static void write_lane(const cvec *y, int lane, int channels, float *snapshot) {
  for (int m = 0; m < channels; m++)
    snapshot[2 * m] = y[m].re[lane], snapshot[2 * m + 1] = y[m].im[lane];
}

/* Where the lanes' targets are. */
typedef struct {
  vec doppler, range_bins, range_offset;
} target_places;

static target_places places_in(const cell_table *cells, int first) {
  target_places places;
  for (int lane = 0; lane < LANES; lane++) {
    size_t i = entry_in(lane, first, cells->count);
    places.doppler[lane] = (float)cells->doppler[i];
    places.range_bins[lane] = (float)cells->fine_range_bin[i];
    places.range_offset[lane] = (float)range_offset_of(cells, i);
  }
  return places;
}

/* The factors that take out the phase which a target gains while the transmitters take turns. */
static void find_alignment(const beam_tables *t, vec doppler, cvec *factors) {
  for (int g = 0, m = 0; g < t->groups; g++) {
    cvec factor = phasor(doppler * -t->turn[t->order[m]]);
    for (; m < t->group_ends[g]; m++) factors[t->order[m]] = factor;
  }
}

/* The strongest wave of `trial`, which is left at an energy of 1. */
static wave strongest_wave(const wavefront_space *w) {
  normalize(w->trial, w->tables->channels);
  sweep_across(w->tables, &w->sweep, w->trial, 1);
  return wave_under(w->tables, &w->sweep, w->trial, 0);
}

/* `hann_response` to 1e-7 up to 1.2 bins, from a polynomial in the square. */
INLINE vec window_response(vec bins, float farthest_bins) {
  static const float series[6] = {-1.1671312e-4f, 2.1678227e-3f, -0.023918893f,
                                  0.16680114f,    -0.64493338f,  1};
  vec square = minimum(bins * bins, splat(farthest_bins * farthest_bins)), sum = splat(series[0]);
  UNROLL for (int i = 1; i < 6; i++) sum = sum * square + series[i];
  return sum;
}

/* `_flattening` of ../near_field.py. */
static void flatten_towards(const wavefront_space *w, target_places places, unit_vector direction,
                            cvec *factors) {
  const antenna_table *a = w->antennas;
  const beam_tables *t = w->tables;
  const int32_t *tx = a->of_channel, *rx = tx + t->channels;
  vec *longer = w->paths, *farther_bins = w->paths + a->count, mean_bins = {0};
  vec distance = maximum(places.range_bins, splat(1)) * a->bin_wavelengths;
  /* By how many wavelengths each antenna's path is longer than the distance. In this form it keeps
   * its digits, however far the target is. */
  for (int i = 0; i < a->count; i++) {
    float x = a->places[2 * i], z = a->places[2 * i + 1];
    vec excess = (x * x + z * z) - 2 * distance * (direction.x * x + direction.z * z);
    longer[i] = excess / (square_root(maximum(distance * distance + excess, splat(0))) + distance);
  }
  for (int m = 0; m < t->channels; m++) {
    farther_bins[m] = (longer[tx[m]] + longer[rx[m]]) * (0.5f / a->bin_wavelengths);
    mean_bins += farther_bins[m] * (1.f / t->channels);
  }
  vec usual = window_response(places.range_offset, a->farthest_bins);
  for (int m = 0; m < t->channels; m++) {
    const float *sender = a->places + 2 * tx[m], *receiver = a->places + 2 * rx[m];
    vec towards = direction.x * (sender[0] + receiver[0]) + direction.z * (sender[1] + receiver[1]);
    vec own = window_response(places.range_offset + farther_bins[m] - mean_bins, a->farthest_bins);
    factors[m] = scale(phasor(-(longer[tx[m]] + longer[rx[m]] + towards)), usual / own);
  }
}

/* The factors that flatten the strongest target of these calibrated and aligned cells. */
static void find_flattening(const wavefront_space *w, target_places places, const cvec *y,
                            cvec *factors) {
  int channels = w->tables->channels;
  flatten_towards(w, places, (unit_vector){{0}, splat(1), {0}}, factors);
  ivec is_unsettled = lane_numbers() >= 0;
  for (int round = 0; round < w->antennas->most_rounds && bits_of(is_unsettled); round++) {
    for (int m = 0; m < channels; m++) w->trial[m] = multiply(y[m], w->last[m] = factors[m]);
    flatten_towards(w, places, direction_of(strongest_wave(w)), factors);
    vec change = {0};
    for (int m = 0; m < channels; m++) {
      factors[m] = choose_pair(is_unsettled, factors[m], w->last[m]);
      vec radians = multiply_conj(factors[m], w->last[m]).im;
      change = maximum(change, maximum(radians, -radians));
    }
    is_unsettled &= change >= w->antennas->settled_radians;
  }
}

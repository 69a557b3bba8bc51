/* Two plane waves in each lane's cell. They take turns: each is the strongest wave in what the
 * other leaves of the cell. */

#define TURNS 3 /* that each wave takes after its first */

typedef struct {
  wave direction;
  vec fold; /* from the given one */
  cvec amplitude;
} fitted_wave;

typedef struct {
  const beam_tables *tables;
  sweep sweep;
  cvec *rest;     /* [channels], what the waves leave of the cells */
  cvec *parts[2]; /* [channels], the waves */
} pair_space;

/* Gives a wave back to the rest, and takes out the strongest one under these folds instead. */
static fitted_wave take_turn(const pair_space *w, int which, int first_fold, int end_fold) {
  const beam_tables *t = w->tables;
  cvec *part = w->parts[which];
  for (int m = 0; m < t->channels; m++) w->rest[m] = add(w->rest[m], part[m]);
  sweep_across(t, &w->sweep, w->rest, end_fold);
  fitted_wave best = {.direction.share = splat(-1)};
  for (int fold = first_fold; fold < end_fold; fold++) {
    wave found = wave_under(t, &w->sweep, w->rest, fold), *kept = &best.direction;
    ivec is_better = found.share > kept->share;
    *kept = (wave){choose(is_better, found.across, kept->across),
                   choose(is_better, found.up, kept->up),
                   choose(is_better, found.share, kept->share)};
    best.fold = choose(is_better, splat(fold), best.fold);
  }
  for (int m = 0; m < t->channels; m++) {
    vec turns = best.direction.across * t->x[m] + best.direction.up * t->z[m];
    part[m] = phasor(turns + best.fold * t->turn[m]);
    best.amplitude = add(best.amplitude, multiply_conj(w->rest[m], part[m]));
  }
  best.amplitude = scale(best.amplitude, splat(1.f / t->channels));
  for (int m = 0; m < t->channels; m++) {
    part[m] = multiply(part[m], best.amplitude);
    w->rest[m] = subtract(w->rest[m], part[m]);
  }
  return best;
}

/* Fits the cells that `rest` holds, and returns their residuals. The second wave is under any other
 * fold than the first if `is_mixed`, and else under the same. */
static vec fit_two_waves(const pair_space *w, int is_mixed, fitted_wave waves[2]) {
  const beam_tables *t = w->tables;
  for (int m = 0; m < t->channels; m++) w->parts[0][m] = w->parts[1][m] = (cvec){{0}, {0}};
  for (int turn = 0; turn <= TURNS; turn++) {
    waves[0] = take_turn(w, 0, 0, 1);
    waves[1] = take_turn(w, 1, is_mixed, is_mixed ? t->folds : 1);
  }
  vec residual = {0};
  for (int m = 0; m < t->channels; m++) residual += power(w->rest[m]);
  return residual;
}

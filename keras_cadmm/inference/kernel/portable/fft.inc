/* The FFT of one snapshot, with vectors along the grid, so that it stays in the first-level cache.
 *
 * Radix-4 passes, by decimation in frequency, split N numbers into blocks of four vectors, after
 * one radix-2 pass if N needs it. A block is finished in registers: transposes bring its lanes into
 * separate vectors for the last passes.
 * Nothing is put back in order, since a convolution does not care; `slot_of_bin` says where a bin
 * is.
 *
 * A 2-D transform has the same passes with other twiddles, since its rows follow each other in
 * memory. Only a radix-4 pass over two rows differs: it is 2 x 2.
 */

#define BLOCK (4 * LANES)
#define GROUPS (LANES / 4) /* groups of four floats in a vector */

typedef struct {
  int vectors;    /* N / LANES */
  int columns;    /* the length of a row, which is N for one axis */
  cvec across[3]; /* a block's twiddles after the pass across its vectors */
  cvec within[3]; /* and after the pass across its groups */
  cvec *passes;   /* the twiddles of each outer pass in turn, fewer than N numbers in all */
} fft_plan;

/* The radix of the outer pass over a run of `vectors` vectors. 1 means that it is one block. */
INLINE int radix_for(int vectors) { return vectors == 4 ? 1 : vectors & 0xaaaa ? 2 : 4; }

static int slot_of_bin(int size, int k) {
  int slot = 0;
  while (size > BLOCK) {
    int radix = radix_for(size / LANES);
    size /= radix;
    slot += k % radix * size;
    k /= radix;
  }
  int first = k % 4, second = k / 4 % GROUPS, third = k / LANES;
  return slot + third * LANES + first % GROUPS * 4 + first / GROUPS * GROUPS + second;
}

/* The share of a turn that number i has in a run of `size`, along the axis that the run halves. */
static double turn_of(int i, int size, int columns) {
  return size > columns ? (double)(i / columns) / (size / columns) : (double)i / size;
}

/* For output k of a pass over a run of `size`, at the numbers first + lane % period. */
static cvec twiddle(int k, int first, int period, int size, int columns) {
  cvec w = {{0}, {0}};
  for (int lane = 0; lane < LANES; lane++) {
    int i = first + lane % period;
    double angle =
        -2 * PI * (k % 2 * turn_of(i, size, columns) + k / 2 * turn_of(i, size / 2, columns));
    w.re[lane] = (float)cos(angle);
    w.im[lane] = (float)sin(angle);
  }
  return w;
}

static void prepare_fft(fft_plan *fft, int size, int columns, cvec *passes) {
  fft->columns = columns;
  fft->vectors = size / LANES;
  fft->passes = passes;
  for (int k = 1; k < 4; k++) {
    fft->across[k - 1] = twiddle(k, 0, LANES, BLOCK, columns);
    fft->within[k - 1] = twiddle(k, 0, 4, LANES, columns);
  }
  for (int run = fft->vectors; run > 4; run /= radix_for(run))
    for (int i = 0; i < run / radix_for(run); i++)
      for (int k = 1; k < radix_for(run); k++)
        *passes++ = twiddle(k, i * LANES, LANES, run * LANES, columns);
}

INLINE int is_two_rows(const fft_plan *fft, int size) {
  return AXES > 1 && size == 2 * fft->columns;
}

/* The steps that a block takes, to the frequency domain and back. */
enum { ACROSS, TURN, WITHIN, FLOATS, FLOATS_BACK, WITHIN_BACK, TURN_BACK, ACROSS_BACK };

#define EACH(step) UNROLL for (int b = 0; b < 4 * count; b += step)

/* Step `step` of `count` blocks. Two side by side hide each other's latency. */
INLINE void step_blocks(const fft_plan *fft, cvec *x, int count, int step) {
  int direction = step < FLOATS_BACK ? FORWARD : INVERSE;
  if (step == ACROSS || step == ACROSS_BACK) {
    EACH(4) butterfly_of(x + b, 4, fft->across, direction, is_two_rows(fft, BLOCK));
  } else if (step == TURN || step == TURN_BACK) {
    EACH(GROUPS) transpose_groups(x + b);
  } else if (step == WITHIN) {
    EACH(GROUPS) butterfly(x + b, GROUPS, fft->within, FORWARD);
    EACH(4) transpose_floats(x + b);
  } else if (step == WITHIN_BACK) {
    EACH(4) transpose_floats(x + b);
    EACH(GROUPS) butterfly(x + b, GROUPS, fft->within, INVERSE);
  } else {
    EACH(4) plain_butterfly(x + b, 4, direction, 0);
  }
}

/* What a convolution does in the frequency domain: (x + share data) gains. */
typedef struct {
  const cvec *gains, *data;
  float share;
} filter;

/* One pass over all blocks, with the steps from `first` to `last`, and the filter after FLOATS. */
INLINE void pass_of_blocks(const fft_plan *fft, cvec *restrict data, filter f, int first, int last,
                           int count) {
  for (int at = 0; at < fft->vectors; at += 4 * count) {
    cvec x[8];
    EACH(1) x[b] = (cvec){data[at + b].re, data[at + b].im};
    UNROLL for (int step = first; step <= last; step++) {
      step_blocks(fft, x, count, step);
      if (step == FLOATS)
        EACH(1) x[b] = multiply(add(x[b], scale(f.data[at + b], splat(f.share))), f.gains[at + b]);
    }
    EACH(1) data[at + b].re = x[b].re, data[at + b].im = x[b].im;
  }
}

/* All steps, through the filter and back. There must be two blocks. */
INLINE void filter_blocks(const fft_plan *fft, cvec *data, filter f) {
  if (LONG_PASSES) {
    pass_of_blocks(fft, data, f, ACROSS, ACROSS_BACK, 2);
    return;
  }
  pass_of_blocks(fft, data, f, ACROSS, TURN, 1);
  pass_of_blocks(fft, data, f, WITHIN, WITHIN, 1);
  pass_of_blocks(fft, data, f, FLOATS, FLOATS_BACK, 1);
  pass_of_blocks(fft, data, f, WITHIN_BACK, TURN_BACK, 1);
  pass_of_blocks(fft, data, f, ACROSS_BACK, ACROSS_BACK, 1);
}

INLINE void pass_of_radix(const fft_plan *fft, cvec *data, int run, int radix, int direction) {
  int part = run / radix;
  for (cvec *end = data + fft->vectors; data < end; data += run) {
    const cvec *w = fft->passes + (fft->vectors - run);
    for (int i = 0; i < part; i++, w += radix - 1) {
      cvec x[4];
      UNROLL for (int k = 0; k < radix; k++) x[k] = data[i + k * part];
      butterfly_of(x, radix, w, direction, is_two_rows(fft, run * LANES));
      UNROLL for (int k = 0; k < radix; k++) data[i + k * part] = x[k];
    }
  }
}

/* The radix-4 passes that take every run of `run` vectors apart into blocks. */
INLINE void split_runs(const fft_plan *fft, cvec *data, int run) {
  for (; run >= 16; run /= 4) pass_of_radix(fft, data, run, 4, FORWARD);
}

/* The inverse of split_runs. */
INLINE void join_runs(const fft_plan *fft, cvec *data, int run) {
  for (int joined = 16; joined <= run; joined *= 4)
    pass_of_radix(fft, data, joined, 4, INVERSE);
}

/* From slot order to natural order, in place, without the division by N. */
static void inverse_fft(const fft_plan *fft, cvec *data) {
  filter none = {0};
  pass_of_blocks(fft, data, none, FLOATS_BACK, WITHIN_BACK, 1);
  pass_of_blocks(fft, data, none, TURN_BACK, ACROSS_BACK, 1);
  join_runs(fft, data, fft->vectors);
  if (radix_for(fft->vectors) == 2) pass_of_radix(fft, data, fft->vectors, 2, INVERSE);
}

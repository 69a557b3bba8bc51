/* The FFT of one snapshot, with vectors along the grid, so that it stays in the first-level cache.
 *
 * Radix-4 passes, by decimation in frequency, split N numbers into blocks of four vectors. A block
 * is finished in registers: transposes bring its lanes into separate vectors for the last passes.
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
INLINE int radix_for(int vectors) { return vectors >= 16 ? 4 : vectors / 4; }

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

INLINE int is_two_rows(const fft_plan *fft, int size) { return AXES > 1 && size == 2 * fft->columns; }

/* The transforms of `count` blocks. Two side by side hide each other's latency. */
#define EACH(step) UNROLL for (int b = 0; b < 4 * count; b += step)

INLINE void transform_blocks(const fft_plan *fft, cvec *x, int count) {
  EACH(4) butterfly_of(x + b, 4, fft->across, FORWARD, is_two_rows(fft, BLOCK));
  EACH(GROUPS) transpose_groups(x + b);
  EACH(GROUPS) butterfly(x + b, GROUPS, fft->within, FORWARD);
  EACH(4) transpose_floats(x + b);
  EACH(4) butterfly(x + b, 4, NULL, FORWARD);
}

INLINE void invert_blocks(const fft_plan *fft, cvec *x, int count) {
  EACH(4) butterfly(x + b, 4, NULL, INVERSE);
  EACH(4) transpose_floats(x + b);
  EACH(GROUPS) butterfly(x + b, GROUPS, fft->within, INVERSE);
  EACH(GROUPS) transpose_groups(x + b);
  EACH(4) butterfly_of(x + b, 4, fft->across, INVERSE, is_two_rows(fft, BLOCK));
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

/* The outer passes that take every run of `run` vectors apart into blocks. */
static void split_runs(const fft_plan *fft, cvec *data, int run) {
  for (; run >= 16; run /= 4) pass_of_radix(fft, data, run, 4, FORWARD);
  if (run == 8) pass_of_radix(fft, data, run, 2, FORWARD);
}

/* The inverse of split_runs. */
static void join_runs(const fft_plan *fft, cvec *data, int run) {
  int joined = run & 0x5555 ? 4 : 8; /* a run that is no power of four ends in a radix-2 pass */
  if (joined == 8) pass_of_radix(fft, data, joined, 2, INVERSE);
  while (joined < run) pass_of_radix(fft, data, joined *= 4, 4, INVERSE);
}

/* From slot order to natural order, in place, without the division by N. */
static void inverse_fft(const fft_plan *fft, cvec *data) {
  for (int at = 0; at < fft->vectors; at += 4) {
    cvec x[4];
    UNROLL for (int k = 0; k < 4; k++) x[k] = data[at + k];
    invert_blocks(fft, x, 1);
    UNROLL for (int k = 0; k < 4; k++) data[at + k] = x[k];
  }
  join_runs(fft, data, fft->vectors);
}

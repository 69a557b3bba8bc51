enum { FORWARD, INVERSE };

/* A transform of length 1, 2 or 4 in each lane. With `is_square`, 4 stands for 2 x 2. */
INLINE void plain_butterfly(cvec *x, int radix, int direction, int is_square) {
  if (radix == 2) {
    cvec first = x[0];
    x[0] = add(first, x[1]);
    x[1] = subtract(first, x[1]);
  } else if (radix == 4) {
    cvec even = add(x[0], x[2]), odd = add(x[1], x[3]);
    cvec a = subtract(x[0], x[2]), b = subtract(x[1], x[3]);
    x[0] = add(even, odd);
    x[2] = subtract(even, odd);
    if (is_square) {
      x[1] = add(a, b);
      x[3] = subtract(a, b);
    } else {
      x[direction == FORWARD ? 1 : 3] = (cvec){a.re + b.im, a.im - b.re};
      x[direction == FORWARD ? 3 : 1] = (cvec){a.re - b.im, a.im + b.re};
    }
  }
}

/* That transform and then the twiddles `w`; or the inverse of both. */
INLINE void butterfly_of(cvec *x, int radix, const cvec *w, int direction, int is_square) {
  if (direction == INVERSE)
    UNROLL for (int k = 1; k < radix; k++) x[k] = multiply_conj(x[k], w[k - 1]);
  plain_butterfly(x, radix, direction, is_square);
  if (direction == FORWARD) UNROLL for (int k = 1; k < radix; k++) x[k] = multiply(x[k], w[k - 1]);
}

INLINE void butterfly(cvec *x, int radix, const cvec *w, int direction) {
  butterfly_of(x, radix, w, direction, 0);
}

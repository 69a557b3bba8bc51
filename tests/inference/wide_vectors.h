/* Lets a processor without AVX-512 run the kernel's code for 16 lanes. */

#include <immintrin.h>
#include <math.h>

#undef __AVX512F__
#define __AVX512F__ 1
#define EACH_LANE(value) \
  ({ vec lanes; for (int i = 0; i < 16; i++) lanes[i] = (value); lanes; })
#undef _mm512_roundscale_ps
#define _mm512_roundscale_ps(x, mode) EACH_LANE(rintf(x[i]))
#define _mm512_rsqrt14_ps(x) EACH_LANE(1 / sqrtf(x[i]))
#define _mm512_sqrt_ps(x) EACH_LANE(sqrtf(x[i]))
#define _mm512_min_ps(a, b) EACH_LANE(a[i] < b[i] ? a[i] : b[i])
#define _mm512_max_ps(a, b) EACH_LANE(a[i] > b[i] ? a[i] : b[i])
#define _mm512_test_epi32_mask(a, b) \
  ({ unsigned bits = 0; for (int i = 0; i < 16; i++) bits |= (mask[i] != 0) << i; bits; })

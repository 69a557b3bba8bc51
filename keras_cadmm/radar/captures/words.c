/* From the 16-bit words of a capture to floats, for words.py. */

#include <stddef.h>
#include <stdint.h>

#include "host/host.h"

typedef int32_t four_words __attribute__((vector_size(16)));
typedef int16_t eight_words __attribute__((vector_size(16), aligned(2), may_alias));

/* Whether each group of four values comes from the same four words, in the order a, b, c, d. */
static int keeps_groups(const int32_t *order, size_t count, int a, int b, int c, int d) {
  int is_kept = count % 8 == 0;
  for (int32_t i = 0; is_kept && i < (int32_t)count; i += 4, order += 4)
    is_kept = order[0] == i + a && order[1] == i + b && order[2] == i + c && order[3] == i + d;
  return is_kept;
}

/* The usual layouts of two lanes keep their groups. Those take whole vectors, and a third of the
 * time of the others. Returns whether the layout is this one. */
static inline __attribute__((always_inline)) int arranged_by_groups(
    const int16_t *words, size_t chirps, size_t length, const int32_t *order, size_t count,
    float *out, size_t pitch, int a, int b, int c, int d) {
  if (!keeps_groups(order, count, a, b, c, d)) return 0;
  for (; chirps; chirps--, words += length, out += pitch)
    for (size_t i = 0; i < count; i += 8) {
      /* Each word is doubled, so that the shift extends its sign. */
      eight_words w = *(const eight_words *)(words + i);
      four_words low = (four_words)(eight_words){w[0], w[0], w[1], w[1], w[2], w[2], w[3], w[3]};
      four_words high = (four_words)(eight_words){w[4], w[4], w[5], w[5], w[6], w[6], w[7], w[7]};
      four_floats x = __builtin_convertvector(low >> 16, four_floats);
      four_floats y = __builtin_convertvector(high >> 16, four_floats);
      *(four_floats *)(out + i) = (four_floats){x[a], x[b], x[c], x[d]};
      *(four_floats *)(out + i + 4) = (four_floats){y[a], y[b], y[c], y[d]};
    }
  return 1;
}

/* out[chirp][i] = words[chirp][order[i]], where a row of `out` is `pitch` floats from the last. */
EXPORT void cadmm_arrange_words(const int16_t *restrict words, size_t chirps, size_t length,
                                const int32_t *restrict order, size_t count, float *restrict out,
                                size_t pitch) {
#define BY_GROUPS(...) \
  arranged_by_groups(words, chirps, length, order, count, out, pitch, __VA_ARGS__)
  if (BY_GROUPS(0, 2, 1, 3) || BY_GROUPS(2, 0, 3, 1) || BY_GROUPS(0, 1, 2, 3) ||
      BY_GROUPS(1, 0, 3, 2))
    return;
  for (; chirps; chirps--, words += length, out += pitch) {
    size_t i = 0;
    for (; i + 4 <= count; i += 4) {
      const int32_t *at = order + i;
      four_words taken = {words[at[0]], words[at[1]], words[at[2]], words[at[3]]};
      *(four_floats *)(out + i) = __builtin_convertvector(taken, four_floats);
    }
    for (; i < count; i++) out[i] = words[order[i]];
  }
}

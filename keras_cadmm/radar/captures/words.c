/* From the 16-bit words of a capture to floats, for words.py. */

#include <stddef.h>
#include <stdint.h>

#include "host/host.h"

typedef int32_t four_words __attribute__((vector_size(16)));

/* out[chirp][i] = words[chirp][order[i]], where a row of `out` is `pitch` floats from the last. */
EXPORT void cadmm_arrange_words(const int16_t *restrict words, size_t chirps, size_t length,
                                const int32_t *restrict order, size_t count, float *restrict out,
                                size_t pitch) {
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

/* From waves to the pixels of an image. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#include "host/host.h"

/* The last axis is w, which has one pixel on a linear array. Both axes have 0 in their middle. */
typedef struct {
  int32_t samples, first_bin, sizes[3];
  float spacing[2], steps[2];
  float metric[3]; /* a u^2 + b u w + c w^2 is 1 at the most that a wave may lie beyond endfire */
  const uint8_t *is_shown; /* [u][w] */
} canvas;

static long nearest(float x) { return (long)(x + (x < 0 ? -0.5f : 0.5f)); }

/* The index into `is_shown` of a wave's frequencies, or -1. */
static long pixel_of(const canvas *c, const float *frequency) {
  float u = frequency[0] / c->spacing[0], w = frequency[1] / c->spacing[1];
  if (u * u + w * w > 1) {
    float share = 1 / sqrtf(u * u + w * w), du = u * (1 - share), dw = w * (1 - share);
    if (c->metric[0] * du * du + c->metric[1] * du * dw + c->metric[2] * dw * dw > 1) return -1;
    u *= share, w *= share;
  }
  long x = nearest(u /= c->steps[0]), z = nearest(w /= c->steps[1]);
  float across = x * c->steps[0], up = z * c->steps[1];
  if (across * across + up * up > 1.000001f) x = (long)u, z = (long)w; /* that is no direction */
  x += c->sizes[1] / 2, z += c->sizes[2] / 2;
  if (x < 0 || x >= c->sizes[1] || z < 0 || z >= c->sizes[2]) return -1;
  return c->is_shown[x * c->sizes[2] + z] ? x * c->sizes[2] + z : -1;
}

/* Adds waves [count][3], as two frequencies and a power, at their ranges in bins. */
EXPORT int cadmm_paint(const canvas *c, int count, const float *waves, const float *ranges,
                       float *image) {
  for (int i = 0; i < count; i++) {
    long row = (nearest(ranges[i]) % c->samples + c->samples) % c->samples - c->first_bin, pixel;
    if (waves[3 * i + 2] > 0 && row >= 0 && row < c->sizes[0] &&
        (pixel = pixel_of(c, waves + 3 * i)) >= 0)
      image[(size_t)row * c->sizes[1] * c->sizes[2] + pixel] += waves[3 * i + 2];
  }
  return 0;
}

/* Which of a frame's waves are only what the windows spread of a stronger one.
 *
 * A wave is what one cell holds from one direction. Along Doppler, each goes to the wave whose
 * skirt it may be. Along the range that would thin out a wall, so there the two bins beside a peak
 * go to it only if it has the shape of a point. A fast target's peak is stretched along both axes,
 * and so are all the distances here.
 */

#include <stdint.h>

typedef struct {
  int32_t count, chirps, samples;
  int32_t reach;              /* the length of `skirt`, at most half the range bins */
  const float *skirt;         /* the most power so many bins from a peak, over the peak's */
  const float *scale;         /* [2][2], from the right, to the plane of the directions */
  const int64_t *rows, *bins; /* of the cells, which come by range */
  const float *weights;       /* of the cells, which multiply their waves' powers */
  const float *stretches;     /* of the cells' peaks, from 1 */
  const float *radii;         /* of the cells, from 1: how far their directions may turn */
  const int32_t *cell;        /* [count], rising */
  float *waves;               /* [count][3]: two frequencies, and the power; a skirt's becomes 0 */
  float *ranges;              /* [count], in bins */
} skirts_job;

/* Returns -1 if memory ran out. */
typedef int skirts_function(const skirts_job *job);

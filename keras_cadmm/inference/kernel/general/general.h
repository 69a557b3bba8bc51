/* The fit for any array and any number of snapshots, as the package's own host calls it. */

#include <stddef.h>
#include <stdint.h>

#include "../portable/cadmm.h"

/* geometry/manifold.py and sky.py explain these. A direction has one coordinate or two. */
typedef struct {
  int32_t channels, max_targets, dimensions;
  int32_t is_round;          /* the coordinates are angles in radians, and not sines */
  int32_t has_sidelobes;     /* high enough to mislead the search */
  int32_t bins, degree;      /* the directions of the grid, and the neighbours of each */
  int32_t knots;             /* of the envelope, or 0 */
  int32_t is_sector;         /* the envelope ends, and does not go round */
  float first, last;         /* its angles */
  float metric[2][2];        /* d M d is the square of a step d, in beamwidths */
  float looks[3];            /* the terms of Rice's formula */
  const float *places;       /* [M][3] in wavelengths */
  const float *envelope;     /* [knots][M][2], the coefficients of a cubic B-spline */
  const float *grid;         /* [N][dimensions] */
  const int32_t *neighbours; /* [N][degree] */
} general_model;

/* Blocks of snapshots. What is not given for each block is the same for all. */
typedef struct {
  const float *snapshots;   /* [B][T][M][2], with T up to M; or NULL */
  const double *covariance; /* [B][M][M][2]; or NULL */
  double number;            /* T */
  double rounding;          /* of the covariance, as a share of its largest entry */
  double false_alarm;
  int32_t most, effort;
  const int32_t *known_count, *min_count; /* [B], or NULL */
  const float *known_noise;               /* [B], or NULL */
  const float *errors;                    /* [B][2], the least and the largest array error */
  const float *start;                     /* [B][most][dimensions], ended by NaN; or NULL */
  struct general_result *results;         /* [B] */
} general_job;

enum { NOT_FINITE, VALID, NOT_POSITIVE };

typedef struct general_result {
  int32_t state, count, saturated;
  float noise_variance, unexplained;
  struct {
    float place[2];
    float spread[3];    /* the covariance of coordinates a and b is entry a + b */
    float amplitude[2]; /* at the places' origin. Of several snapshots, the root mean square. */
    float share;        /* of the energy, which would be left unexplained without it */
  } targets[CADMM_MAX_TARGETS];
} general_result;

typedef struct {
  size_t (*plan_bytes)(const general_model *model);
  void (*prepare)(const general_model *model, void *memory);
  size_t (*scratch_bytes)(const void *memory, const general_job *job);
  void (*estimate)(const void *memory, void *scratch, const general_job *job, size_t block);
} general_code;

/* The range and Doppler transforms of a raw frame, and the noise floor of its map. */

#include <stddef.h>
#include <stdint.h>

#define FRAME_MOST_RADIX 31
#define FRAME_ALIGNMENT 64

/* A transform by decimation in frequency. Its output stays in digit-reversed order. */
typedef struct {
  int32_t length;
  const int32_t *radices; /* whose product is the length */
  const float *roots;     /* [length][2], exp(-j 2 pi i / length) */
} frame_axis;

/* With L lanes, both axes are padded to a multiple of L. Output i of the Doppler transform and
 * output k of the range transform are then at [i / L][k][i % L] of a plane. */
typedef struct {
  frame_axis chirps, samples;
  int32_t width;              /* the frame's channels */
  int32_t taken, counted;     /* those that are transformed, and the first of them that are summed */
  int32_t parts;              /* fixed, so that the sum does not depend on the threads */
  const int32_t *channels;    /* [taken] */
  const float *frame;         /* [chirps][width][samples][2] */
  const float *chirp_window;  /* [chirps] */
  const float *sample_window; /* [taken][samples][2] */
  float *cube;                /* [taken] complex planes, aligned */
  float *power;               /* [parts] planes, aligned */
  const int32_t *rows, *bins; /* where each of the map's is in a plane */
  float *map;                 /* [chirps][samples], the sum of the parts */
  float *highest;             /* [samples], over the map's rows; NaN counts as the highest */
} frame_job;

/* The mean logarithms around each cell of a map, as `_mean_levels` in radar/thresholding.py. */
typedef struct {
  int32_t chirps, samples, height, guard, depth;
  float scale, least;
  const float *power; /* [chirps][samples], like the two results */
  float *level, *means;
} floor_job;

/* Each chirp's energy in a few range bins of a cube, as `_chirp_energies` in
 * ../interference.py. */
typedef struct {
  frame_axis chirps;
  int32_t samples, channels, plane;
  int32_t segments, length; /* the quietest bin of each segment of the range is taken */
  int32_t removes_still;
  const float *power, *cube;
  const int32_t *rows, *bins;
  float *energy; /* [channels][chirps] of zeros, in the order of the transform's output */
} probe_job;

/* All return 0 if memory ran out. The first transforms one part of the channels, and the second
 * makes the map from all parts. */
typedef int frame_function(const frame_job *job, int part);
typedef int map_function(const frame_job *job);
typedef int floor_function(const floor_job *job);
typedef int probe_function(const probe_job *job);

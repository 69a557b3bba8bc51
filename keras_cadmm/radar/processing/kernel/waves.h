/* Waves in a frame's cells: the strongest under each fold, pairs of them, pairs on crossed paths,
 * and the rigid bodies that their speeds belong to. Speeds are in cycles a loop, as Doppler is. A
 * direction is x, y and z: right, ahead and up. */

#pragma once

#include <stddef.h>
#include <stdint.h>

#include "host/host.h"

#define WAVES_ALIGNMENT 64
#define MOST_WAVES 128 /* that a velocity is fitted to; a multiple of the widest vector */

/* Sines `step` apart, with 0 in the middle. They cover one period of the array's response. The
 * first and the last lie beyond it, and serve only to interpolate. */
typedef struct {
  int32_t size;
  float step;
  const float *weights; /* [size][elements][2], the conjugate response of each element */
} sine_grid;

/* For its sweeps, an array is sorted into rows of one height, and each into groups of one turn. */
typedef struct {
  int32_t channels, groups, rows, folds;
  sine_grid across, up;      /* their elements are the sorted channels, and the rows */
  const int32_t *order;      /* [channels], the sorted channels' places in a snapshot */
  const int32_t *group_ends; /* [groups], in sorted channels */
  const int32_t *row_ends;   /* [rows], in groups */
  const float *x, *z;        /* [channels] of a snapshot, in wavelengths */
  const float *turn;         /* [channels] of a snapshot, as a share of the loop */
  const float *fold_factors; /* [folds][groups][2], which take a fold's phase out of a group */
  const float *row_shares;   /* [rows], one over the number of channels */
} beam_tables;

typedef struct {
  const beam_tables *tables;
  int32_t count;
  const float *snapshots; /* [count][channels][2], calibrated */
  const double *doppler;  /* [count] */
} cell_list;

typedef struct {
  cell_list cells;
  float *waves; /* [4][folds][count]: the direction, and the share that is unexplained */
} beams_job;

/* A trial is a cell and a fold. It has two fits: both waves under that fold, and the second under
 * another. The amplitudes are those of a cell with an energy of 1. */
typedef struct {
  cell_list cells;
  int32_t trials;
  const int64_t *cell, *fold; /* [trials] */
  /* [6][wave][fit][trials]: the direction, the fold from the trial's, and the complex amplitude */
  float *waves;
  float *residuals; /* [fit][trials] */
} pairs_job;

/* The fit of one cell under one fold. The residuals are the shares that are left unexplained. */
typedef struct {
  int32_t cell, fold;
  int32_t source;       /* the index of a point target that it may be the bounce of, or -1 */
  float crossed, plane; /* the residuals of a crossed pair, and of two plane waves */
  float balance;        /* the amplitude of the weaker crossed path over that of the stronger */
  float middle[2],
      half_apart[2]; /* the two directions' sines are the one plus and minus the other */
} crossed_fit;

/* `CrossedLimits` of ../crossed_paths.py. */
typedef struct {
  float least_single, least_coherence, most_residual, least_balance, least_apart, of_two_waves;
  float least_balance_behind, least_outwards, source_share, source_bins, source_doppler_bins, empty;
} crossed_limits;

typedef struct {
  cell_list cells;
  const beam_tables *differences; /* of an array at the places TX - RX, all in one turn */
  int32_t folds;                  /* that are tried, from 0 */
  int32_t trusts_folds;           /* plane waves under a cell's own fold are a rival to any other */
  int32_t chirps, samples;
  const float *power;                      /* [chirps][samples], the map */
  const int64_t *doppler_bins, *range_bins; /* [count], of the cells */
  crossed_limits limits;
  crossed_fit *fits; /* with room for count x folds; those that may be bounces */
} crossed_job;

/* As `SpeedSpread` in ../still_world.py. `relative` is a motion's doubt over its speed. */
typedef struct {
  float doppler, across, up, relative;
} speed_spread;

typedef struct {
  int32_t count; /* at most MOST_WAVES */
  float period;  /* a wave's speed is known up to a multiple of this */
  float fastest; /* no faster velocity is tried */
  speed_spread spread;
  const float *waves; /* [4][count]: the direction, and the speed */
  /* Of the two rigid bodies that explain the most waves: */
  float *velocities; /* [2][3], of the radar against each */
  uint8_t *fits;     /* [2][count], whether a wave may belong to it */
  float *nats;       /* [2][count], how much likelier the wave is if it does, than by chance */
} bodies_job;

/* All return -1 if memory ran out. The third returns the number of its fits, and the others 0. */
typedef int beams_function(const beams_job *job);
typedef int pairs_function(const pairs_job *job);
typedef int crossed_function(const crossed_job *job);
typedef int bodies_function(const bodies_job *job);

EXPORT int cadmm_fold_beams(const beams_job *job, int variant);

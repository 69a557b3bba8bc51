/* Each snapshot's spectrum, reduced at once to its lobes.
 *
 * A sparse spectrum shares a target between the bins around it. A lobe is a peak with all the bins
 * that lead up to it. Its amplitude is their sum, and its frequency their centre of gravity.
 */

#include <math.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"
#include "host.h"

#define FAINTEST 1e-4f /* of the strongest bin's power */

typedef struct {
  int32_t rows, size_x, size_z; /* a linear array's grid has one bin along z */
  int32_t most;                 /* lobes of a row; weaker ones are left out */
  const engine *engine;         /* or NULL, if the input is spectra */
  const float *input;           /* [rows][M][2], or [rows][size_x][size_z][2] */
  /* With room for rows x most. The lobes come row by row. */
  int64_t *row;
  float *lobes; /* [3] each: the frequencies along x and z, and the share of its row's power */
} lobes_job;

typedef struct {
  float amplitude, moments[2];
} lobe;

typedef struct {
  float *size;   /* [N] magnitudes, and 0 for a faint bin */
  int32_t *used; /* [N] the other bins */
  lobe *lobes;   /* [N] by peak; all 0 between rows */
} workspace;

typedef struct {
  const lobes_job *job;
  atomic_int next;
} progress;

static int find_sizes(const float *spectrum, int bins, const workspace *w) {
  float top = 0;
  int count = 0;
  for (int n = 0; n < bins; n++) {
    w->size[n] = spectrum[2 * n] * spectrum[2 * n] + spectrum[2 * n + 1] * spectrum[2 * n + 1];
    w->used[count] = n;
    count += w->size[n] > 0;
  }
  for (int i = 0; i < count; i++) top = w->size[w->used[i]] > top ? w->size[w->used[i]] : top;
  int kept = 0;
  for (int i = 0; i < count; i++) {
    int n = w->used[kept] = w->used[i];
    w->size[n] = w->size[n] > FAINTEST * top ? sqrtf(w->size[n] / top) : 0;
    kept += w->size[n] > 0;
  }
  return kept;
}

/* Climbs from a bin to its peak, and adds the bin to that lobe. The sizes are powers of two. */
static void add_to_lobe(const lobes_job *job, const workspace *w, int start) {
  int size_z = job->size_z, reach_z = size_z > 1, peak = start;
  int first_x = start / size_z, first_z = start % size_z, x = first_x, z = first_z;
  for (int last = -1; peak != last;) {
    int from_x = x, from_z = z;
    last = peak;
    for (int i = from_x - 1; i <= from_x + 1; i++)
      for (int k = from_z - reach_z; k <= from_z + reach_z; k++) {
        int n = (i & (job->size_x - 1)) * size_z + (k & (size_z - 1));
        if (w->size[n] > w->size[peak] || (w->size[n] == w->size[peak] && n < peak))
          peak = n, x = i, z = k;
      }
  }
  w->lobes[peak].amplitude += w->size[start];
  w->lobes[peak].moments[0] += w->size[start] * (first_x - x);
  w->lobes[peak].moments[1] += w->size[start] * (first_z - z);
}

/* Writes the strongest lobes to `out`, [most][3]. A share of 0 ends the list. */
static void write_lobes(const lobes_job *job, const workspace *w, const float *spectrum, float *out) {
  int used = find_sizes(spectrum, job->size_x * job->size_z, w), peaks = 0, count = 0;
  for (int i = 0; i < used; i++) add_to_lobe(job, w, w->used[i]);
  for (int i = 0; i < used; i++)
    if (w->lobes[w->used[i]].amplitude > 0) w->used[peaks++] = w->used[i];
  float total = 0;
  for (; count < peaks && count < job->most; count++) {
    int n = w->used[0];
    for (int i = 1; i < peaks; i++)
      if (w->lobes[w->used[i]].amplitude > w->lobes[n].amplitude) n = w->used[i];
    lobe *l = w->lobes + n;
    out[3 * count] = (n / job->size_z + l->moments[0] / l->amplitude) / job->size_x - 0.5f;
    out[3 * count + 1] = (n % job->size_z + l->moments[1] / l->amplitude) / job->size_z - 0.5f;
    total += out[3 * count + 2] = l->amplitude * l->amplitude;
    l->amplitude = 0;
  }
  for (int i = 0; i < count; i++) out[3 * i + 2] /= total;
  if (count < job->most) out[3 * count + 2] = 0;
  for (int i = 0; i < peaks; i++) w->lobes[w->used[i]] = (lobe){0, {0, 0}};
}

static void work(void *argument) {
  progress *p = argument;
  const lobes_job *job = p->job;
  const engine *e = job->engine;
  size_t bins = (size_t)job->size_x * job->size_z, width = e ? (size_t)e->model.channels : bins;
  size_t own = bins * (sizeof(lobe) + 4 * sizeof(float));
  lobe *memory = malloc(own + (e ? CADMM_SCRATCH_BYTES(width, bins, e->model.max_targets) : 0));
  if (!memory) return;
  float *spectrum = (float *)(memory + bins);
  workspace w = {spectrum + 2 * bins, (int32_t *)(spectrum + 3 * bins), memory};
  memset(w.lobes, 0, bins * sizeof(lobe));
  for (int first; (first = atomic_fetch_add(&p->next, ROWS_A_TURN)) < job->rows;)
    for (size_t row = first; row < (size_t)first + ROWS_A_TURN && row < (size_t)job->rows; row++) {
      const float *input = job->input + 2 * row * width;
      if (e) e->code->spectrum(e->plan, (char *)memory + own, input, spectrum);
      write_lobes(job, &w, e ? spectrum : input, job->lobes + 3 * row * job->most);
    }
  free(memory);
}

/* Returns the number of lobes, or -1 if memory ran out. */
EXPORT int cadmm_lobes(const lobes_job *job, int threads) {
  progress p = {job, 0};
  run_on_threads(work, &p, job->engine ? threads_for(job->engine, job->rows, threads) : 1);
  if (atomic_load(&p.next) < job->rows) return -1;
  size_t count = 0;
  for (size_t row = 0; row < (size_t)job->rows; row++) {
    const float *from = job->lobes + 3 * row * job->most, *end = from + 3 * job->most;
    for (; from < end && from[2] > 0; from += 3, count++) {
      memmove(job->lobes + 3 * count, from, 3 * sizeof(float));
      job->row[count] = row;
    }
  }
  return (int)count;
}

/* Each snapshot's spectrum, reduced at once to its lobes.
 *
 * A sparse spectrum shares a target between the bins around it. A lobe is a peak with all the bins
 * that lead up to it. Its amplitude is their sum, and its frequency their centre of gravity.
 */

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "abreast.h"
#include "host/host.h"

#define FAINTEST 0.01f /* of the strongest bin's magnitude */
#define WORK_A_THREAD 262144 /* bins x layers x rows; on less, starting it takes longer */

#define DECLARE(set) abreast_function run_abreast_##set;
#define ENTRY(set) run_abreast_##set,
EACH_VARIANT(DECLARE)
static abreast_function *const variants[] = {EACH_VARIANT(ENTRY)};

typedef struct {
  abreast_cells cells;
  int32_t size_x, size_z;         /* a linear array's grid has one bin along z */
  int32_t most;                   /* lobes of a cell; weaker ones are left out */
  int32_t variant;                /* which has 4 << variant lanes */
  const abreast_network *network; /* or NULL, and then: */
  const float *magnitudes;        /* [count][size_x][size_z], of cells with a power of 1 */
  /* With room for count x most. The lobes come cell by cell. */
  int32_t *cell;
  float *lobes; /* [3] each: the frequencies along x and z, and its part of the cell's power */
} lobes_job;

typedef struct {
  float amplitude, moments[2];
} lobe;

typedef struct {
  float *size;   /* [N] magnitudes */
  int32_t *used; /* [N] the bins that are not faint */
  int32_t *up;   /* [N] for those, the next bin towards their peak */
  lobe *lobes;   /* [N] by peak; all 0 between rows */
} workspace;

typedef struct {
  const lobes_job *job;
  atomic_int next;
} progress;

static int find_sizes(const float *magnitudes, size_t stride, int bins, const workspace *w) {
  float top = 0;
  int count = 0, kept = 0;
  for (int n = 0; n < bins; n++) {
    w->used[count] = n;
    count += (w->size[n] = magnitudes[n * stride]) > 0;
  }
  for (int i = 0; i < count; i++) top = w->size[w->used[i]] > top ? w->size[w->used[i]] : top;
  for (int i = 0; i < count; i++) kept += w->size[w->used[kept] = w->used[i]] > FAINTEST * top;
  return kept;
}

static int shift_of(int power_of_two) { return __builtin_ctz(power_of_two); }

/* Of two equal bins, the first. */
static inline int stronger_of(const float *size, int a, int b) {
  return (size[a] > size[b]) | ((size[a] == size[b]) & (a < b)) ? a : b;
}

/* The strongest of a bin and those around it. */
static int32_t step_up(const lobes_job *job, const float *size, int bin) {
  int shift = shift_of(job->size_z), best = bin;
  if (job->size_z == 1) { /* the same without loops */
    int left = (bin - 1) & (job->size_x - 1), right = (bin + 1) & (job->size_x - 1);
    return stronger_of(size, right, stronger_of(size, left, bin));
  }
  for (int x = (bin >> shift) - 1; x <= (bin >> shift) + 1; x++)
    for (int z = bin - 1; z <= bin + 1; z++)
      best = stronger_of(size, (x & (job->size_x - 1)) << shift | (z & (job->size_z - 1)), best);
  return best;
}

/* From b to a, the short way around an axis whose length is a power of two. */
static int steps_between(int a, int b, int length) {
  return ((a - b + length / 2) & (length - 1)) - length / 2;
}

static float frequency_at(float place, int length) {
  float frequency = place / length - 0.5f;
  return frequency < -0.5f ? frequency + 1 : frequency > 0.5f ? frequency - 1 : frequency;
}

/* Writes the strongest lobes to `out`, [most][3]. A power of 0 ends the list. */
static void write_lobes(const lobes_job *job, const workspace *w, int used, float power,
                        float *out) {
  int shift = shift_of(job->size_z), peaks = 0, count = 0;
  for (int i = 0; i < used; i++) w->up[w->used[i]] = step_up(job, w->size, w->used[i]);
  for (int i = 0; i < used; i++) {
    int n = w->used[i], peak = w->up[w->up[n]];
    while (w->up[peak] != peak) peak = w->up[peak];
    w->lobes[peak].amplitude += w->size[n];
    w->lobes[peak].moments[0] += w->size[n] * steps_between(n >> shift, peak >> shift, job->size_x);
    w->lobes[peak].moments[1] += w->size[n] * steps_between(n, peak, job->size_z);
  }
  for (int i = 0; i < used; i++) {
    int n = w->used[peaks] = w->used[i];
    peaks += w->up[n] == n;
  }
  float total = 0;
  for (; count < peaks && count < job->most; count++) {
    int n = w->used[count];
    for (int i = 0; i < peaks * (peaks > job->most); i++)
      if (w->lobes[w->used[i]].amplitude > w->lobes[n].amplitude) n = w->used[i];
    lobe *l = w->lobes + n;
    float z = (n & (job->size_z - 1)) + l->moments[1] / l->amplitude;
    out[3 * count] = frequency_at((n >> shift) + l->moments[0] / l->amplitude, job->size_x);
    out[3 * count + 1] = job->size_z > 1 ? frequency_at(z, job->size_z) : 0;
    total += out[3 * count + 2] = l->amplitude * l->amplitude;
    l->amplitude = 0;
  }
  for (int i = 0; i < count; i++) out[3 * i + 2] = out[3 * i + 2] / total * power;
  if (count < job->most) out[3 * count + 2] = 0;
  for (int i = 0; i < peaks; i++) w->lobes[w->used[i]] = (lobe){0, {0, 0}};
}

static void work(void *argument) {
  progress *p = argument;
  const lobes_job *job = p->job;
  const abreast_network *net = job->network;
  int lanes = net ? 4 << job->variant : 1, bins = job->size_x * job->size_z;
  size_t own = bins * (sizeof(lobe) + 3 * sizeof(float)) + ABREAST_ALIGNMENT;
  lobe *memory = malloc(own + (net ? ABREAST_SCRATCH_BYTES(net->channels, bins, lanes) : 0));
  if (!memory) return;
  float *size = (float *)(memory + bins), powers[ABREAST_MOST_LANES] = {1};
  char *scratch = (char *)(size + 3 * bins);
  scratch += -(uintptr_t)scratch % ABREAST_ALIGNMENT;
  workspace w = {size, (int32_t *)(size + bins), (int32_t *)(size + 2 * bins), memory};
  memset(w.lobes, 0, bins * sizeof(lobe));
  for (int first; (first = atomic_fetch_add(&p->next, lanes)) < job->cells.count;) {
    const float *magnitudes = net ? variants[job->variant](net, &job->cells, first, scratch, powers)
                                  : job->magnitudes + (size_t)first * bins;
    for (int lane = 0; lane < lanes && first + lane < job->cells.count; lane++)
      write_lobes(job, &w, find_sizes(magnitudes + lane, lanes, bins, &w), powers[lane],
                  job->lobes + 3 * (size_t)(first + lane) * job->most);
  }
  free(memory);
}

/* Returns the number of lobes, or -1 if memory ran out. */
EXPORT int cadmm_lobes(const lobes_job *job, int threads) {
  progress p = {job, 0};
  size_t cells = job->cells.count, count = 0, layers = job->network ? job->network->layers : 1;
  size_t useful = cells * job->size_x * job->size_z * layers / WORK_A_THREAD + 1;
  run_on_threads(work, &p, useful < (size_t)threads ? (int)useful : threads);
  if (atomic_load(&p.next) < job->cells.count) return -1;
  for (size_t cell = 0; cell < cells; cell++) {
    const float *from = job->lobes + 3 * cell * job->most, *end = from + 3 * job->most;
    for (; from < end && from[2] > 0; from += 3, count++) {
      memmove(job->lobes + 3 * count, from, 3 * sizeof(float));
      job->cell[count] = (int32_t)cell;
    }
  }
  return (int)count;
}

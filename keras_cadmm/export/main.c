/* An example. Build it with `cc -O2 *.c -lm`, and add -march=native for this processor's full
 * speed.
 *
 * It reads snapshots from standard input, each as CADMM_CHANNELS pairs "real imaginary", and prints
 * their targets as CSV.
 */

#include <math.h>
#include <stdio.h>

#include "cadmm.h"

static char memory[CADMM_PLAN_BYTES(CADMM_CHANNELS, CADMM_GRID_SIZE, CADMM_LAYERS)];
static char scratch[CADMM_SCRATCH_BYTES(CADMM_CHANNELS, CADMM_GRID_SIZE, CADMM_TARGETS)];

int main(void) {
  const cadmm_plan *plan = cadmm_prepare(&cadmm_exported_model, memory, sizeof memory);
  if (!plan) {
    fputs("this build cannot run the model\n", stderr);
    return 1;
  }
  printf("snapshot,angle_deg,amplitude,phase_deg,angle_std_deg,saturated%s\n",
         CADMM_AXES > 1 ? ",elevation_deg,elevation_std_deg" : "");
  for (long snapshot = 0;; snapshot++) {
    float iq[2 * CADMM_CHANNELS];
    int read = 0;
    while (read < 2 * CADMM_CHANNELS && scanf("%f", &iq[read]) == 1) read++;
    if (read == 0 && feof(stdin)) return 0;
    if (read < 2 * CADMM_CHANNELS) {
      fprintf(stderr, "snapshot %ld: expected %d numbers, got %d\n", snapshot, 2 * CADMM_CHANNELS,
              read);
      return 2;
    }

    cadmm_targets targets;
    cadmm_estimate(plan, scratch, iq, &cadmm_exported_options, &targets);
    for (int k = 0; k < targets.count; k++) {
      double re = targets.amplitude[k][0], im = targets.amplitude[k][1];
      printf("%ld,%.4f,%.6g,%.2f,%.3g,%d", snapshot, targets.angle_deg[k], hypot(re, im),
             atan2(im, re) * 180 / acos(-1), targets.angle_std_deg[k], (int)targets.saturated);
      if (CADMM_AXES > 1) printf(",%.4f,%.3g", targets.elevation_deg[k], targets.elevation_std_deg[k]);
      putchar('\n');
    }
  }
}

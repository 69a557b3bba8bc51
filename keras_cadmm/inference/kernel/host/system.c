/* All that depends on the operating system or asks the processor.
 *
 * Threads live for one call. That costs some 30 microseconds, and leaves nothing to lock between
 * callers or to repair after a fork.
 */

#include <stddef.h>

#include "host.h"

#define MAX_THREADS 256

typedef struct {
  void (*work)(void *);
  void *argument;
} task;

#ifdef _WIN32
#include <windows.h>

typedef HANDLE thread;
static DWORD WINAPI enter(void *t) {
  ((task *)t)->work(((task *)t)->argument);
  return 0;
}
static int start(thread *helper, task *t) {
  return (*helper = CreateThread(NULL, 0, enter, t, 0, NULL)) != NULL;
}
static void join(thread helper) {
  WaitForSingleObject(helper, INFINITE);
  CloseHandle(helper);
}
#else
#include <pthread.h>

typedef pthread_t thread;
static void *enter(void *t) {
  ((task *)t)->work(((task *)t)->argument);
  return NULL;
}
static int start(thread *helper, task *t) { return pthread_create(helper, NULL, enter, t) == 0; }
static void join(thread helper) { pthread_join(helper, NULL); }
#endif

void run_on_threads(void (*work)(void *), void *argument, int threads) {
  task t = {work, argument};
  thread helpers[MAX_THREADS];
  int started = 0;
  while (started + 1 < threads && started < MAX_THREADS && start(&helpers[started], &t)) started++;
  work(argument);
  while (started) join(helpers[--started]);
}

#ifdef __x86_64__
#include <cpuid.h>

/* __builtin_cpu_supports would need a runtime library that not every toolchain links. */
static int usable_variants(void) {
  unsigned a, b, c, d, saved, wanted = bit_FMA | bit_AVX | bit_OSXSAVE;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & wanted) != wanted) return 1;
  __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0)); /* the registers that the system saves */
  if ((saved & 0x06) != 0x06 || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
    return 1;
  return (saved & 0xe0) == 0xe0 && b & bit_AVX512F && b & bit_AVX512DQ ? 3 : 2;
}
#else
static int usable_variants(void) { return 1; }
#endif

/* The name of the index-th instruction set that this processor has, narrowest first, or NULL. */
EXPORT const char *cadmm_instruction_set(int index) {
#define NAME(set) #set,
  static const char *const names[] = {EACH_VARIANT(NAME)};
  return index < usable_variants() ? names[index] : NULL;
}

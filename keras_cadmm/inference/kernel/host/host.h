/* What the host's files share: exports, threads and the choice of instruction set. */

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#ifdef __x86_64__
#define EACH_VARIANT(APPLY) APPLY(baseline) APPLY(avx2) APPLY(avx512)
#else
#define EACH_VARIANT(APPLY) APPLY(baseline)
#endif

/* Calls work(argument) on up to `threads` threads, the caller's among them, and waits for all. */
void run_on_threads(void (*work)(void *), void *argument, int threads);

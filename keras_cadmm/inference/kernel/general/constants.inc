/* The constants that only the general fit has. docs/fit.md measures what each of them is worth. */

/* A column is strong if its power is this many times the mean of the weaker ones. Less may be a
 * receiver with more noise than the others. */
#define STRONG_RATIO 3.0f
/* The weak columns are weighed for a source that stands out by this many standard deviations. */
#define WEAK_DEVIATIONS 2.5f
/* However uneven the weak columns are, they count as this many snapshots, if there are so many. */
#define TRUSTED_SNAPSHOTS 300.0f
/* What it costs if a strong column needs a larger array error than was given. */
#define UNEXPECTED_ERROR_NATS 5.0f
/* The false-alarm rate of each source after the first, over the rate asked for. */
#define LATER_SHARE 0.3f

"""Suggestions for a description that does not fit the data. Each is tried before it is made.

The constants of this package were set on captures like those of `benchmark --parts advice`, with
other seeds. That benchmark shows what a change to one of them does.

Before any inspection, `captures` and `cubes` check one frame for signs that it is misread. Their
notice ends all other advice, which could only be wrong. `layout` and `mends` propose changes,
`layout_score` and `evidence` score them, and `trials` must accept them.
"""

"""Suggestions for a description that does not fit the data. Each is tried before it is made.

The constants of this package were set on captures like those of `benchmark --parts advice`, with
other seeds. That benchmark shows what a change to one of them does.
"""

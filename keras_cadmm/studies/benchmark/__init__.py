"""Timings. Each part is a function that returns a `Table`, or a list of them."""

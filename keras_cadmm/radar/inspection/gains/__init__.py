"""Measuring the channels' gains: on a reflector, on single targets, or in passing on any cells."""

"""Measuring the channels' gains: on a reflector, on single targets, or in passing on any cells.

There are two estimators without a reflector, because neither can do the other's job.
`self_calibration` finds errors of any size, but needs cells with one target, and takes 2 to 16
times as long. `small_errors` works on cells of any kind while images are made, but a calibration by
it adds four times as many false targets.
"""

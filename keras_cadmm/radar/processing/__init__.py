"""The stages from a raw frame to its targets and lobes. Each takes arrays and a few settings.

frame -> repair -> range and Doppler -> find cells -> clean -> snapshots -> targets
                                                                         -> lobes
"""

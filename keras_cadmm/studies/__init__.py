"""Scores over SNR, benchmarks, and the reproduction of the paper."""

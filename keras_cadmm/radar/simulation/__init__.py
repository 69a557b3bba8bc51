"""Simulated frames and captures."""

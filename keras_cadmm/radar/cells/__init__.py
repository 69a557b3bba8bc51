"""The detected range-Doppler cells of a frame, their targets, and what they say about the array."""

"""Inference in TensorFlow: the readable definition, and what a SavedModel runs."""

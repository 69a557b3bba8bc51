"""A model for use elsewhere: a SavedModel for TF Serving, or C sources."""

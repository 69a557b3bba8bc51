"""Measuring the channels' gains, on a reflector or on an ordinary recording."""

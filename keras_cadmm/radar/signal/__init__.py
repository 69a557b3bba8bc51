"""Windows, FFTs and the constant false-alarm rate (CFAR) detector."""

"""The C kernel: its sources, its build, and the ctypes binding."""

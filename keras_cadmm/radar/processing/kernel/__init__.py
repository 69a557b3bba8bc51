"""The stages that are written in C, and the ctypes bindings through which Python calls them."""

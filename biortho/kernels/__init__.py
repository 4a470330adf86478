"""Numba kernels for narrow networks: arrays in, arrays out. They check nothing and allocate nothing."""

"""The Numba code of the fused step. It is imported by the first step that needs it."""

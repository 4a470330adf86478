"""The engines that take a run's steps: plain torch, and the kernels."""

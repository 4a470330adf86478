"""`biortho compare`: training on the manifold against the over-parametrization, on equal terms."""

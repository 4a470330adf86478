"""The Ginzburg-Landau study of `biortho reduce`, and the refinement that ends `compare`."""

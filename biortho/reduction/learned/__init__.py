"""`reduce` without equations: a projection and latent dynamics, learned together from snapshots."""

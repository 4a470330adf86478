"""The steps that every pipeline shares: split the snapshots, then centre, scale, weigh and compress them."""

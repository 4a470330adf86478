"""What a set of snapshots is: its layout, weights and time axis."""

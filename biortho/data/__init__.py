"""What a set of snapshots is: its layout and weights, and the roles of its axes and columns."""

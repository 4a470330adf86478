"""What the arrays and columns in a file or a labelled object mean: states, times, runs or positions."""

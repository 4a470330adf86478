"""`reduce` for a few measured signals, whose state is a window of their past."""

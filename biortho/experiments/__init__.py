"""Snapshot readers, the studies, their reports and the command line."""

"""Snapshot files in, fields out, and model files."""

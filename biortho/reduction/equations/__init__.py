"""The route of `reduce` for a system whose equations are known."""

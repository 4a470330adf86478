"""The search that `fit`, `reduce` and `place_sensors` share: a list of candidates, cheapest first."""

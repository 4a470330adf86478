"""The studies that the commands run: `compare`, `reduce`, `reproduce` and `sparse`, one folder each.

The modules beside those folders hold what the commands share: reports, output folders and processes.
"""

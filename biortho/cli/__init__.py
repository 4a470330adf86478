"""The command line, with one file per command: arguments in, one call, a table out."""

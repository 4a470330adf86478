"""One module per command. Each imports its study only when it runs, which keeps `--help` quick."""

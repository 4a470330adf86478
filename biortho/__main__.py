"""`python -m biortho` and `torchrun -m biortho`."""

import sys

from biortho.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

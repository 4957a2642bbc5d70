"""`python -m pyfns`."""

import sys

from pyfns.cli import main

if __name__ == "__main__":
    sys.exit(main())

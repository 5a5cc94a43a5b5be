"""`python -m exactchain`."""

import sys

from exactchain.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m jcs` is the `jcs` command."""

import sys

from jcs._src.cli import main

if __name__ == "__main__":
    sys.exit(main())

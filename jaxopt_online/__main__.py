"""`python -m jaxopt_online` is the `jaxopt-online` command."""

import sys

from jaxopt_online.cli import main

if __name__ == "__main__":
    sys.exit(main())

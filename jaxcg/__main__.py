"""`python -m jaxcg`."""

import sys

from jaxcg._cli import main

if __name__ == "__main__":
    sys.exit(main())

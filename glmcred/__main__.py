"""`python -m glmcred` is the `glmcred` command."""

import sys

from glmcred.cli import main

if __name__ == "__main__":
    sys.exit(main())

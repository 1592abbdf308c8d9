"""`python -m jabc` is the `jabc` command."""

import sys

from jabc.cli import main

sys.exit(main())

"""Runs the command line as `python -m dercosim`."""

import sys

from dercosim.cli import main

sys.exit(main())

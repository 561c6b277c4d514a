import sys

from dercosim.cli import main

sys.exit(main())

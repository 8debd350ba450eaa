import sys

from modac.cli import main

sys.exit(main())

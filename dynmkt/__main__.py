import sys

from dynmkt.cli import main

sys.exit(main())

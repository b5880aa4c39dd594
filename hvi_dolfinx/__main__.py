import sys

from hvi_dolfinx.cli import main

sys.exit(main())

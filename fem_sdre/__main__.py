import sys

from fem_sdre.cli import main

sys.exit(main())

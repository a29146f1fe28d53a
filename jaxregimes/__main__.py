import sys

from jaxregimes.cli import main

sys.exit(main())

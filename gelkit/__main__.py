import sys

from gelkit._cli.main import main

sys.exit(main())

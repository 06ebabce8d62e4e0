import sys

from bench_ot.cli import main

sys.exit(main())

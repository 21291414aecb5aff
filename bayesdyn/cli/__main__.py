"""``python -m bayesdyn.cli``."""

from bayesdyn.cli import main

raise SystemExit(main())

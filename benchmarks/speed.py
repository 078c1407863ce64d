"""Prints the tables of docs/performance.md: all, or the parts named as arguments."""

import subprocess
import sys
from importlib import import_module

PARTS = (
    "selection",
    "fix_rate",
    "points",
    "slow_queries",
    "cleaning",
    "changes",
    "places",
    "tracking",
    "loops",
    "gnss",
    "sites",
    "registration",
    "ingest",
    "scale",
    "start",
    "live",
)

if __name__ == "__main__":
    parts = sys.argv[1:] or PARTS
    if not set(parts) <= set(PARTS):
        sys.exit(f"the parts are {', '.join(PARTS)}")
    if len(parts) == 1:
        import_module(f"benchmarks.{parts[0]}").run()
    else:
        for part in parts:  # A process each, so that none inherits another's memory or threads.
            subprocess.run([sys.executable, "-m", "benchmarks.speed", part], check=True)

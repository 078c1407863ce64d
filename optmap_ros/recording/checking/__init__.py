"""Whether scans agree with each other under their poses, and what to do where they do not.

docs/checking.md draws the states. Beside a threshold, "holds" gives the range over which no verdict
of benchmarks/thresholds.py changes; "a judgement" is one that it can halve and double unnoticed.
"""

"""Whether scans agree with each other under their poses, and what to do where they do not.

docs/checking.md draws the states. Beside a threshold, "holds" gives the factors, of those tried
from 0.5 to 2, over which no verdict of benchmarks/thresholds.py changes. No run pins "a judgement".
"""

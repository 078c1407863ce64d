"""Where a file can be interpreted in several ways: trying each on a sample, and taking the best.

The evidence beside thresholds is as in `checking`.
"""

"""Assembling, filtering, comparing, drawing and writing maps."""

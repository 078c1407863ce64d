"""Scans to descriptors. The only package that imports torch."""

"""Scans to descriptors."""

"""Choosing scans: arrays in, indices out."""

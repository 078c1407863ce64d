"""Scans against each other: arrays in, arrays out."""

"""Locating a scan in a store, and aligning two stores."""

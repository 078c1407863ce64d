"""Folding visits into one map of a site."""

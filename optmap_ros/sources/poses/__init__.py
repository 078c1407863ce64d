"""Poses from files, or computed from the scans."""

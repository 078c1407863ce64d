"""Folders of scans."""

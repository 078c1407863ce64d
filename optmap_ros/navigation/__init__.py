"""Posed scans to an occupancy grid that a planner can trust."""

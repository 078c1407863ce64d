"""Simulated worlds, sensors and routes, ray-cast with Open3D."""

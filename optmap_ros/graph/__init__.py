"""Pose graphs: arrays in, arrays out."""

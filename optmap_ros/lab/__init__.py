"""Simulation, training and evaluation. No recording or query needs them."""

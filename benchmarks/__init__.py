"""`make bench` and `make experiments`."""

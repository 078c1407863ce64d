"""The basics that every layer uses."""

"""From two passes to the objects that differ."""

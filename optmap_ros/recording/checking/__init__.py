"""Whether scans agree with each other under their poses, and what to do where they do not."""

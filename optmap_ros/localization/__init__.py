"""Following a robot in a saved map, and knowing when it is lost."""

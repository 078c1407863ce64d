"""The way out: from a query to a map."""

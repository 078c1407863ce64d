"""The way in: from messages to a store, and keeping it right."""

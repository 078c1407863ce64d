"""Reading clouds and poses from messages, bags and files."""

"""Closing a run's loops and levelling its frame."""

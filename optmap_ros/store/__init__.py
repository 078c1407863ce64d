"""The store: a folder with one writer and any number of readers."""

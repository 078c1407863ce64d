"""The files and pictures that answers are saved as."""

"""What each release offered, and the stores that it wrote."""

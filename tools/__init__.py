"""Scripts that maintain the manual."""

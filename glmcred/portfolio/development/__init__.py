"""Triangles, and the methods that carry immature periods to their ultimate."""

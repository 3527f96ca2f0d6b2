"""Handing a fit to other libraries."""

"""Columns, their kinds and their levels: the one form that all data takes."""

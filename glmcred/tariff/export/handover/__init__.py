"""The exports that a rating engine loads. All are written from one form, that of `form.py`."""

"""Charts as plain descriptions, which `plots` draws with matplotlib and reports draw as SVG.

Importing matplotlib and laying out its figures takes several times as long as a fit, and its
settings belong to the whole process. So a report never touches it.
"""

"""From a formula and data to a fit: the layer that joins portfolio, design and solver."""

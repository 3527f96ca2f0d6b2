"""Motor insurance tariffs: GLMs for ordinary factors, credibility for multi-level ones."""

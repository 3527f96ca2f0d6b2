"""Data that stays in its engine: checked, banded and summed there, and priced there too."""

"""Finding a tariff's terms automatically, and simplifying the result for filing."""

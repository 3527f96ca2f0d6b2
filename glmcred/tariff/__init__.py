"""Rating tables: scoring, the stored format and exports."""

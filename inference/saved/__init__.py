"""A finished fit: its file, and how its draws are carried into a book."""

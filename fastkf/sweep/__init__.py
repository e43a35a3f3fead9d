"""What to run: the sweep file, its schema, its grid, and the resolved sweep."""

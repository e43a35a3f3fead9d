"""Plants and their exact theory, in NumPy and SciPy."""

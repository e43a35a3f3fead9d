"""Parts and the result file: the only writer of the result format."""

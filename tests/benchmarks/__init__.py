"""Speed, always as a ratio of two things measured in turn within one run."""

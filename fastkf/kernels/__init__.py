"""The compiled code. docs/architecture.md explains stages, tiles and lanes."""

"""What every package shares. Each module stands alone, and no data passes between them.

Start at `errors`, for how input is refused, and `settings`, for how it is validated.
"""

"""What every package shares: small tools that each calls as it needs them.

Start at `errors`, for how input is refused, and `settings`, for how it is validated.
"""

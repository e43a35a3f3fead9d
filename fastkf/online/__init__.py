"""Filters for measured data."""

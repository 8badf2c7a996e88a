"""Readers of the formats of genetics and single-cell biology."""

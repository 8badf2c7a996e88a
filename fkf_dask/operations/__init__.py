"""What there is to do besides screening: convert, inspect, subset, simulate and report."""

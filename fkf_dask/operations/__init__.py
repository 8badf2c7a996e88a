"""Operations on data besides screening: convert, inspect, subset, simulate, and write tables."""

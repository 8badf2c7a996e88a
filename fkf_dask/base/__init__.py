"""Options, errors, messages and the version: what every other layer may import."""

"""One reader for each format. `opening.open_dataset` gives any input as a `Dataset`."""

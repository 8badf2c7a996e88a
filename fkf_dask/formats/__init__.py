"""One module a format. `opening.open_dataset` turns any input into one type, `Dataset`."""

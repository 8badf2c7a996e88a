"""Reading and writing. `opening.open_dataset` turns any input into one type, `Dataset`."""

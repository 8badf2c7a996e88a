"""The screening methods. Each one scores a block of columns, in a known amount of memory."""

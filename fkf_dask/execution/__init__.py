"""Plan blocks within a budget, build the graph, run it, and keep what is finished."""

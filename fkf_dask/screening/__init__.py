"""The one pipeline: from the data and its responses to a ranking for each target."""

"""The NumPy kernel, which a plain install runs. `gaps` is the way in."""

"""The public faces of a fit. This is the only layer that knows all those below it."""

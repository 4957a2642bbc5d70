"""The whole posterior of a fit: its draws, and what is computed from them."""

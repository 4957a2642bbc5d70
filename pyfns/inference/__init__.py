"""A fit as a plain record, and what is computed from it."""

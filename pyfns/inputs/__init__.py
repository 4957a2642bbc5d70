"""From a formula and a user's table to checked arrays."""

"""Columns of a table, as numbers or as labels."""

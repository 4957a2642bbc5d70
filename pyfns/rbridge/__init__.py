"""Live R through rpy2, and the Python end of the R package. Importing this starts no R."""

"""The model in arrays. It knows nothing of data frames, files or R."""

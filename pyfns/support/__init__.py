"""Small tools that every layer uses. None knows of models or fits."""

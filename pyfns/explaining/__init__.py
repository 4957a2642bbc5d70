"""What explains a map: effects, importance, the area of applicability, and the variogram."""

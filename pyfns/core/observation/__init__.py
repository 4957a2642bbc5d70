"""How the observations depend on the linear predictor: the family, the noise and the subgrid variance."""

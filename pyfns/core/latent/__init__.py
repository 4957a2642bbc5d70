"""The terms of the linear predictor, in arrays. Each declares its hyperparameters, and works on them alone."""

"""What users say of a model: its form, its priors and values of its parameters."""

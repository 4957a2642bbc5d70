"""Draws from the posterior of a model's parameters: by importance sampling where they are few, or else by NUTS."""

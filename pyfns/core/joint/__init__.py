"""Models whose rows must be taken all together: other families, random intercepts, and fields in time.

All is said in terms of the rows. `Sigma` is the prior covariance of their latent part, `W` holds their weights,
and `C = (Sigma^-1 + W)^-1`. Nothing divides by `W`, which may be zero or negative.
"""

"""The Laplace engine, which takes any model: every family and term, and fields in time.

All is said at the n observations, or rows. `Sigma` (n, n) is the prior covariance of the sum of the sparse terms, the
diagonal `W` holds the weights, which are minus the log densities' second derivatives, and `C = (Sigma^-1 + W)^-1`.
Nothing divides by `W`, which may be zero or negative.
"""

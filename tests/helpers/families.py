"""Families by a few words, as in "binomial probit" or "poisson inflated, any remark"."""

from pyfns.core.families import family_of


def named(words):
    name, *rest = words.split(",")[0].split()
    return family_of(name, next((word for word in rest if word != "inflated"), None), "inflated" in rest)

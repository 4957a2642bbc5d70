library(testthat)
library(pyfns)

test_check("pyfns")

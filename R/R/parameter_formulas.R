# The arguments `dispersion` and `zero_inflation`: linear formulas for a parameter of the family.

of_arguments <- c("dispersion", "zero_inflation")

# The terms that a named list of such formulas are.
argument_terms <- function(formulas, kinds) {
  formulas <- Filter(Negate(is.null), formulas)
  Filter(Negate(is.null), unname(Map(argument_term, formulas, names(formulas), list(kinds))))
}

# The term's `products` give each of the formula's own terms as positions among the inputs, from 0. A constant
# dispersion is no term, and nor is `zero_inflation = ~ 0`.
argument_term <- function(formula, argument, kinds) {
  if (is.character(formula) && length(formula) == 1) {
    formula <- tryCatch(as.formula(formula), error = function(error) NULL)
  }
  if (!inherits(formula, "formula") || length(formula) != 2 || "." %in% all.vars(formula)) {
    fail("`", argument, "` must be a formula that names covariates and has no response, as in `", argument, " = ~ gear`.")
  }
  count_terms(formula[[2]])
  parsed <- terms(formula)
  variables <- as.list(attr(parsed, "variables"))[-1]
  for (variable in Filter(function(each) is_call_of(each, c(kinds, "||", "offset")), variables)) {
    fail("`", argument, "` has ", deparse1(variable), ", and takes only covariates and their interactions. Drop that term.")
  }
  factors <- attr(parsed, "factors")
  inflates <- argument == "zero_inflation"
  if (inflates && !length(factors)) {
    return(if (attr(parsed, "intercept")) list(kind = argument, inputs = list(), options = list(products = list())))
  }
  if (!attr(parsed, "intercept")) {
    itself <- if (inflates) "the logit of an average row" else "the noise or the dispersion itself"
    fail("`", argument, "` has no intercept, and ", itself, " is one. Drop the 0 or the -1.")
  }
  if (length(factors)) {
    present <- rowSums(factors) > 0
    products <- lapply(seq_len(ncol(factors)), function(k) as.list(unname(which(factors[present, k] > 0)) - 1))
    list(kind = argument, inputs = variables[present], options = list(products = products))
  }
}

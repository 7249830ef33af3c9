# Writes glmnet's own answers, and the data that they are for, for test_glmnet.py:
#     Rscript tests/peers/glmnet.R > tests/peers/glmnet.json
suppressMessages(library(glmnet))
glmnet.control(thresh = 1e-20, epsnr = 1e-14, mxitnr = 200)

set.seed(1)
n <- 60
z <- matrix(rnorm(4 * n), n)
x <- signif(z %*% diag(c(1, 10, 0.2, 3)) + rep(c(0, 20, 1, -2), each = n), 3)
margin <- drop(z %*% c(1, -0.7, 0.3, 0))
data <- list(
  x = x,
  weights = round(runif(n, 0.2, 3), 1),
  offset = round(rnorm(n, sd = 0.5), 2),
  real = round(5 + 3 * margin + 2 * rnorm(n), 2),
  binary = rbinom(n, 1, plogis(2 * margin)),
  class = max.col(z[, 1:3] + rnorm(3 * n), "first"),
  count = rpois(n, exp(0.5 + margin / 2)),
  foldid = sample(rep(1:4, n / 4)),
  lambda = signif(2 * 0.8^(0:24), 3)
)

fit <- function(y, family, ...) {
  model <- glmnet(x, y, family, alpha = 0.6, lambda = 0.05, ...)
  coefs <- coef(model)
  if (is.list(coefs)) unname(t(sapply(coefs, as.vector))) else as.vector(coefs) # the intercept comes first
}

search <- function(y, family, ...) {
  model <- cv.glmnet(x, y, family = family, lambda = data$lambda, foldid = data$foldid, ...)
  list(cvm = model$cvm, best = model$lambda.min, "1se" = model$lambda.1se)
}

answers <- with(data, list(
  gaussian = fit(real, "gaussian"),
  gaussian_raw = fit(real, "gaussian", standardize = FALSE),
  gaussian_weights_offset = fit(real, "gaussian", weights = weights, offset = offset),
  gaussian_no_intercept = fit(real, "gaussian", intercept = FALSE),
  gaussian_object = fit(real, gaussian()),
  binomial = fit(binary, "binomial"),
  binomial_no_intercept = fit(binary, "binomial", intercept = FALSE),
  binomial_factors_limits = fit(binary, "binomial", penalty.factor = c(0, 1, 2, 5),
                                lower.limits = -0.02, upper.limits = c(0.5, Inf, Inf, Inf)),
  multinomial = fit(class, "multinomial"),
  poisson = fit(count, "poisson", weights = weights, offset = offset),
  cv_gaussian = search(real, "gaussian", weights = weights),
  cv_binomial = search(binary, "binomial", alpha = 0.6)
))

entries <- sapply(c(version = as.character(packageVersion("glmnet")), data, answers), jsonlite::toJSON,
                  digits = I(9), auto_unbox = TRUE)
cat("{\n", paste0('"', names(entries), '": ', entries, collapse = ",\n"), "\n}\n", sep = "")

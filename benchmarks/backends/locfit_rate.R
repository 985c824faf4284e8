# Seconds for each local fit: 38 points and 13 spans, with the GCV. Arguments: predictors, degree.
suppressMessages(library(locfit))
arguments <- as.integer(commandArgs(TRUE))
set.seed(1)
x <- matrix(rnorm(38 * arguments[1]), 38)
y <- rnorm(38)
spans <- seq(0.4, 1, by = 0.05)
once <- function() system.time(for (i in 1:20) for (span in spans) {
  fit <- locfit.raw(x, y, alpha = span, deg = arguments[2], kern = "bisq", ev = dat())
  -2 * 38 * fit$dp["lk"] / (38 - fit$dp["df1"])^2
})["elapsed"]
cat(min(replicate(5, once())) / 20 / 13 / 38)

# For each line of input, "predictors degree", fit 10 samples of 38 points at 13 spans, with the GCV.
# The answer is the number of local fits. kernels.py does the timing.
suppressMessages(library(locfit))
set.seed(1)
samples <- lapply(1:10, function(i) list(x = matrix(rnorm(38 * 3), 38), y = rnorm(38)))
spans <- seq(0.4, 1, by = 0.05)
input <- file("stdin", "r")
while (length(request <- scan(input, nlines = 1, quiet = TRUE))) {
  for (sample in samples) {
    x <- sample$x[, 1:request[1], drop = FALSE]
    for (span in spans) {
      fit <- locfit.raw(x, sample$y, alpha = span, deg = request[2], kern = "bisq", ev = dat())
      -2 * 38 * fit$dp["lk"] / (38 - fit$dp["df1"])^2
    }
  }
  cat(length(samples) * length(spans) * 38, "\n")
  flush(stdout())
}

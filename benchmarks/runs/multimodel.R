# The multimodel method, leave-one-out, as an R user would write it with locfit.
# Reads one row for each site, issue, element, station and year. Prints the seconds spent after
# reading, then every point forecast. Like gpuens, it fits no collinear subset; unlike it, it also
# skips the spans that would interpolate.
suppressMessages(library(locfit))
rows <- read.csv(commandArgs(TRUE)[1])

station_index <- function(readings, prior, y, train) {
  past <- readings[train, , drop = FALSE]
  r <- suppressWarnings(cor(past, y[train], use = "pairwise.complete.obs"))[, 1]
  keep <- which(colSums(!is.na(past)) >= 12 & r > 0.3 & !is.na(readings[!train, ]))
  if (!length(keep)) return(NULL)
  past <- past[, keep, drop = FALSE]
  centre <- colMeans(past, na.rm = TRUE)
  spread <- sqrt(colMeans(sweep(past, 2, centre)^2, na.rm = TRUE))
  anomaly <- y[train] - mean(y[train])
  wetness <- r[keep] * colMeans(anomaly + 0 * past, na.rm = TRUE) / sqrt(mean(anomaly^2))
  z <- sweep(scale(readings[, keep, drop = FALSE], centre, spread), 2, wetness, "+")
  weight <- r[keep]^5 * prior[keep]
  drop(replace(z, is.na(z), 0) %*% weight / ((!is.na(z)) %*% weight))
}

forecast <- function(x, y, train) {
  at <- x[!train, , drop = FALSE]
  train <- train & complete.cases(x)
  x <- scale(x[train, , drop = FALSE])
  at <- scale(at, attr(x, "scaled:center"), attr(x, "scaled:scale"))
  y <- y[train]
  n <- length(y)
  models <- list()
  for (p in seq_len(ncol(x))) for (subset in combn(ncol(x), p, simplify = FALSE)) {
    part <- x[, subset, drop = FALSE]
    if (any(abs(cor(part)[upper.tri(diag(p))]) > tanh(1.959964 / sqrt(n - 3)))) next
    for (degree in 1:2) for (span in (4:20) / 20) {
      if (floor(n * span + 1e-12) - 1 <= choose(p + degree, p)) next
      fit <- locfit.raw(part, y, alpha = span, deg = degree, kern = "bisq", ev = dat())
      if (fit$dp["df1"] > 0.7 * n) next
      gcv <- -2 * n * fit$dp["lk"] / (n - fit$dp["df1"])^2
      models[[length(models) + 1]] <- list(gcv = gcv, sigma2 = fit$dp["rv"], subset = subset, degree = degree, span = span)
    }
  }
  gcv <- sapply(models, `[[`, "gcv")
  pool <- models[gcv <= 1.05 * min(gcv)]
  weight <- 1 / sapply(pool, `[[`, "gcv")
  centre <- sapply(pool, function(model) {
    fit <- locfit.raw(x[, model$subset, drop = FALSE], y, alpha = model$span, deg = model$degree, kern = "bisq", ev = at[, model$subset])
    predict(fit, where = "fitp")
  })
  drawn <- sample.int(length(pool), 1000, TRUE, weight)
  members <- pmax(rnorm(1000, centre[drawn], sqrt(sapply(pool, `[[`, "sigma2"))[drawn]), 0)
  sum(weight * centre) / sum(weight)
}

points <- c()
seconds <- system.time(for (group in split(rows, ~ issue + site)) {
  y <- c(tapply(group$outcome, group$year, mean))
  prior <- c(tapply(group$prior, group$slot, mean))
  elements <- lapply(split(group, ~element), function(part) tapply(part$reading, part[c("year", "slot")], mean))
  for (year in seq_along(y)) {
    train <- seq_along(y) != year
    x <- do.call(cbind, lapply(elements, station_index, prior, y, train))
    points <- c(points, suppressWarnings(forecast(x, y, train)))
  }
})["elapsed"]
cat(seconds, format(points, digits = 12))

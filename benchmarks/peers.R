# Rscript peers.R TASK DATA.csv SAMPLE prints the seconds that R takes.
# A loop is timed on SAMPLE evenly spaced splits or windows and scaled up; 0 runs them all.
suppressMessages({library(gmm); library(strucchange)})
given <- commandArgs(trailingOnly = TRUE)
d <- as.matrix(read.csv(given[2], header = FALSE))
n <- nrow(d)
seconds <- function(work) system.time(suppressWarnings(work))[["elapsed"]]
over <- function(items, work) {
  count <- as.integer(given[3])
  chosen <- if (count == 0) items else items[round(seq(1, length(items), length.out = count))]
  seconds(for (item in chosen) work(item)) * length(items) / length(chosen)
}
both_sides <- function(moments, type, start, ...) {
  start <- coef(suppressWarnings(gel(moments, d, start, type = type, ...)))
  edge <- floor(0.15 * n)
  over(edge:(n - edge), function(split) for (rows in list(1:split, (split + 1):n)) gel(moments, d[rows, ], start, type = type, ...))
}
exponential <- function(theta, d) (d[, 1] - exp(theta[1] + theta[2] * d[, 2])) * d[, 3:6]
# After one call that loads the package.
repeated <- function(work, call = substitute(work)) {
  eval(call, globalenv())
  once <- seconds(eval(call, globalenv()))
  if (once > 0.2) once else seconds(for (i in 1:10) eval(call, globalenv())) / 10
}
# melt's C++ solves for the multiplier; the envelope theorem gives the gradient.
el_by_melt <- function(rows, start) {
  own <- d[rows, ]
  last <- NULL
  at <- function(theta) {
    if (!identical(theta, last$theta)) last <<- c(list(theta = theta), melt::el_eval(exponential(theta, own), control = control))
    last
  }
  gradient <- function(theta) {
    tilt <- length(rows) * exp(at(theta)$logp + theta[1] + theta[2] * own[, 2]) * c(own[, 3:6] %*% last$optim$lambda)
    -c(sum(tilt), sum(tilt * own[, 2]))
  }
  nlminb(start, function(theta) -at(theta)$loglr, gradient)$par
}
# Each side starts at the full sample's estimate.
gmm_scan <- function(moments, rows, start, ...) {
  fit <- function(own, start) coef(gmm(moments, rows[own, ], start, kernel = "Bartlett", bw = 9, prewhite = 0, ...))
  last <- nrow(rows)
  full <- suppressWarnings(fit(1:last, start))
  edge <- floor(0.15 * last)
  over(edge:(last - edge), function(split) for (own in list(1:split, (split + 1):last)) try(fit(own, full), silent = TRUE))
}
if (startsWith(given[1], "melt")) control <- melt::el_control(nthreads = 1)
options(strucchange.use_armadillo = TRUE)

cat(switch(given[1],
  scan = both_sides(exponential, "EL", c(0, 0)),
  dgp1 = both_sides(function(theta, d) (d[, 1] - theta * d[, 2]) * d[, 2:3], "ET", 0, optfct = "optimize", lower = -1, upper = 1),
  fit = seconds(gel(exponential, d, c(0, 0), type = "EL")),
  melt_fit = repeated(el_by_melt(1:n, c(0, 0))),
  melt_scan = {
    full <- el_by_melt(1:n, c(0, 0))
    splits <- floor(0.15 * n):(n - floor(0.15 * n))
    sides <- list(lapply(rev(splits), function(split) 1:split), lapply(splits, function(split) (split + 1):n))
    seconds(for (side in sides) Reduce(function(start, rows) el_by_melt(rows, start), side, full))
  },
  many = {
    poisson <- function(theta, d) c(d[, 1] * exp(-d[, 2:16] %*% theta) - 1) * d[, 17:41]
    slopes <- function(theta, d) -crossprod(d[, 17:41], c(d[, 1] * exp(-d[, 2:16] %*% theta)) * d[, 2:16]) / nrow(d)
    two_step <- function(rows, start) coef(gmm(poisson, d[rows, ], start, gradv = slopes, vcov = "MDS", method = "BFGS"))
    full <- two_step(1:n, rep(0, 15))
    over(floor(0.15 * n):(n - floor(0.15 * n)), function(split) for (rows in list(1:split, (split + 1):n)) two_step(rows, full))
  },
  volatility = {
    size <- embed(abs(d[, 1]), 6)
    matched <- function(theta, rows) {
      variance <- theta[3]^2 / (1 - theta[2]^2)
      levels <- c(sqrt(2 / pi), 1, 2 * sqrt(2 / pi), 3) * exp(1:4 * theta[1] / (1 - theta[2]) / 2 + (1:4)^2 * variance / 8)
      sweep(rows, 2, c(levels, levels[1]^2 * exp(theta[2]^(1:5) * variance / 4)))
    }
    gmm_scan(matched, cbind(outer(size[, 1], 1:4, "^"), size[, 1] * size[, -1]), c(0.1, 0.85, 0.4),
             optfct = "nlminb", lower = c(-9, 0, 0.001), upper = c(9, 0.999, 9))
  },
  policy = {
    rule <- function(theta, d) (d[, 1] - theta[1] * d[, 5] - (1 - theta[1]) * (theta[2] + theta[3] * d[, 2] + theta[4] * d[, 3])) * d[, 4:10]
    gmm_scan(rule, d, c(0.7, 1, 1, 1), type = "cue", optfct = "nlminb")
  },
  windows = {
    full <- gmm(exponential, d, c(0, 0), vcov = "iid")
    over(1:(n - 19), function(first) gmm(exponential, d[-c(first:(first + 4), (n - 9):n), ], coef(full), vcov = "TrueFixed", weightsMatrix = solve(full$w0)))
  },
  fstats = seconds(Fstats(d[, 1] ~ d[, -1] - 1, from = 0.15)),
  breaks = seconds(breakpoints(d[, 1] ~ d[, -1] - 1, h = 0.15, breaks = 5)),
  fast_fstats = repeated(strucchangeRcpp::Fstats(d[, 1] ~ d[, -1] - 1, from = 0.15)),
  fast_breaks = repeated(strucchangeRcpp::breakpoints(d[, 1] ~ d[, -1] - 1, h = 0.15, breaks = 5))
))

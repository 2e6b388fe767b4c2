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

cat(switch(given[1],
  scan = both_sides(exponential, "EL", c(0, 0)),
  dgp1 = both_sides(function(theta, d) (d[, 1] - theta * d[, 2]) * d[, 2:3], "ET", 0, optfct = "optimize", lower = -1, upper = 1),
  fit = seconds(gel(function(theta, d) c(d[, 1] - exp(d[, 2:6] %*% theta)) * d[, 7:16], d, rep(0.1, 5), type = "EL")),
  windows = {
    full <- gmm(exponential, d, c(0, 0), vcov = "iid")
    over(1:(n - 19), function(first) gmm(exponential, d[-c(first:(first + 4), (n - 9):n), ], coef(full), vcov = "TrueFixed", weightsMatrix = solve(full$w0)))
  },
  fstats = seconds(Fstats(d[, 1] ~ d[, -1] - 1, from = 0.15)),
  breaks = seconds(breakpoints(d[, 1] ~ d[, -1] - 1, h = 0.15, breaks = 5))
))

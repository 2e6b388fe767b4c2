# Prints the R figures in tests/peers/values.json. From the project's root:
#   Rscript tests/peers/values.R > tests/peers/values.json
suppressMessages({library(gmm); library(sandwich); library(strucchange)})
macro <- read.csv("gelkit/datasets/us_macro.csv")
out <- list()
put <- function(name, x) out[[name]] <<- sprintf('"%s": [%s]', name, paste(sprintf("%.12g", x), collapse = ", "))

growth <- 100 * diff(log(macro$realgdp))
okun <- data.frame(y = diff(macro$unemp)[-1], now = growth[-1], before = growth[-length(growth)])
ols <- lm(y ~ now + before, okun)
scaled <- scale(estfun(ols), center = FALSE, scale = sqrt(colMeans(estfun(ols)^2)))
put("okun theta", coef(ols))
put("okun robust", sqrt(diag(vcovHC(ols, "HC0"))))
put("okun homoskedastic", sqrt(diag(vcov(ols)) * 198 / 201))
put("okun cluster", sqrt(diag(vcovCL(ols, cluster = (0:200) %/% 8, type = "HC0", cadjust = FALSE))))
kernels <- c(bartlett = "Bartlett", parzen = "Parzen", "quadratic-spectral" = "Quadratic Spectral")
for (kernel in names(kernels)) for (white in 0:1) {
  widths <- c(
    "3.5" = 3.5,
    "newey-west" = bwNeweyWest(scaled, kernel = kernels[[kernel]], weights = rep(1, 3), prewhite = white),
    andrews = bwAndrews(scaled, kernel = kernels[[kernel]], weights = rep(1, 3), prewhite = white)
  )
  for (rule in names(widths)) {
    v <- kernHAC(ols, kernel = kernels[[kernel]], bw = widths[[rule]], prewhite = white, adjust = FALSE, tol = 0)
    put(paste("okun", kernel, rule, white), c(widths[[rule]], sqrt(diag(v))))
  }
}

i <- macro$infl[-1]; u <- macro$unemp[-1]; t <- 3:(length(i) - 1)
phillips <- cbind(i[t], 1, i[t + 1], u[t], 1, i[t - 1], i[t - 2], u[t - 1], u[t - 2])
moments <- function(theta, d) c(d[, 1] - d[, 2:4] %*% theta) * d[, 5:9]
for (type in c("EL", "ET", "CUE", "ETEL", "HD")) {
  fit <- list(coefficients = c(-0.1, 1, 0.01))
  for (restart in 1:3) fit <- gel(moments, phillips, fit$coefficients, type = type, tol_lam = 1e-12, control = list(reltol = 1e-15, maxit = 5000))
  put(paste("phillips", tolower(type)), c(coef(fit), specTest(fit)$test[1, 1]))
}

path <- Fstats(y ~ now + before, data = okun, from = 0.15)
put("okun f", path$Fstats)
put("okun l_c", sctest(gefp(ols, fit = NULL), functional = meanL2BB)$statistic)
put("okun cusum", c(sctest(efp(y ~ now + before, data = okun, type = "OLS-CUSUM"))[c("statistic", "p.value")], sctest(efp(y ~ now + before, data = okun))[c("statistic", "p.value")], recursive = TRUE))
breaks <- breakpoints(y ~ now + before, data = okun, h = 0.15)
put("okun ssr", summary(breaks)$RSS[1, 1:6])
put("okun bic", summary(breaks)$RSS[2, 1:6])
for (k in 1:5) put(paste("okun partition", k), breakpoints(breaks, breaks = k)$breakpoints)
put("okun intervals", t(confint(breaks, breaks = 2)$confint[, c(1, 3)]))
nile <- read.csv("gelkit/datasets/nile.csv")
put("nile interval", confint(breakpoints(volume ~ 1, data = nile), breaks = 1)$confint[, c(1, 3)])

versions <- sapply(c("gmm", "sandwich", "strucchange"), function(name) paste(name, packageVersion(name)))
cat(sprintf('{\n"source": "%s, %s",\n%s\n}\n', R.version.string, paste(versions, collapse = ", "), paste(out, collapse = ",\n")))

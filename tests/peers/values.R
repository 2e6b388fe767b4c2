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

# The rows of docs/from-r-and-stata.md. Each fit gives its estimates, standard errors, and test of the moments.
tight <- list(reltol = 1e-16, maxit = 20000)
slopes <- function(theta, d) -crossprod(d[, 5:9], d[, 2:4]) / nrow(d)
put_fit <- function(name, fit) put(name, c(coef(fit), sqrt(diag(vcov(fit))), specTest(fit)$test[1, ]))
by_function <- function(...) gmm(moments, phillips, c(-0.1, 1, 0.01), slopes, method = "BFGS", control = tight, ...)
by_formula <- function(...) gmm(phillips[, 1] ~ phillips[, 3:4], phillips[, 6:9], ...)
put_fit("gmm bandwidth 3.5", by_function(bw = 3.5, tol = 0))
put_fit("gmm mds", by_function(vcov = "MDS"))
put_fit("gmm formula mds", by_formula(vcov = "MDS"))
put_fit("gmm formula iid", by_formula(vcov = "iid"))
put_fit("gmm iterative", by_formula(vcov = "MDS", type = "iterative", crit = 1e-12))
put_fit("gmm cue", by_formula(vcov = "MDS", type = "cue", control = tight))
put_fit("gmm cue bandwidth 3.5", by_formula(type = "cue", bw = 3.5, tol = 0, control = tight))
put_fit("gmm fixed", by_formula(vcov = "MDS", eqConst = cbind(2, 1)))
put("gmm k and s", KTest(by_formula(vcov = "iid"), c(0.2, 0.9, 0.05))$test[c(1, 3), 1])
put("gmm k and s bartlett", KTest(by_formula(kernel = "Bartlett", bw = 3, prewhite = 0), c(0.2, 0.9, 0.05))$test[c(1, 3), 1])

by_gel <- function(d, ...) {
  fit <- list(coefficients = c(-0.1, 1, 0.01))
  for (restart in 1:3) fit <- gel(moments, d, fit$coefficients, tol_lam = 1e-12, control = tight, ...)
  fit
}
put_fit("gel default", by_gel(phillips))
put("gel tests", specTest(by_gel(phillips))$test[, 1])
# R drops the rows at the ends. Rows of zeros there make it keep the ones that gelkit keeps.
padded <- rbind(0, 0, phillips, 0, 0)
put_fit("gel truncated 2", by_gel(padded, type = "ET", smooth = TRUE, bw = 2))
put_fit("gel bartlett 3", by_gel(padded, type = "ET", smooth = TRUE, kernel = "Bartlett", bw = 3))
inverted <- gel(phillips[, 1] ~ phillips[, 3:4], phillips[, 6:9], c(-0.1, 1, 0.01), tol_lam = 1e-12, control = tight)
put("gel interval", confint(inverted, parm = 2, type = "invLR")$test)

put("okun newey-west 4", sqrt(diag(NeweyWest(ols, lag = 4, prewhite = FALSE))))
put("okun newey-west 4 prewhitened", sqrt(diag(NeweyWest(ols, lag = 4))))

path <- Fstats(y ~ now + before, data = okun, from = 0.15)
put("okun f", path$Fstats)
for (type in c("supF", "aveF", "expF")) put(paste("okun", type), unlist(sctest(path, type = type)[c("statistic", "p.value")]))
put("okun l_c test", unlist(sctest(gefp(y ~ now + before, fit = lm, data = okun), functional = meanL2BB)[c("statistic", "p.value")]))
put("okun l_c", sctest(gefp(ols, fit = NULL), functional = meanL2BB)$statistic)
put("okun cusum", c(sctest(efp(y ~ now + before, data = okun, type = "OLS-CUSUM"))[c("statistic", "p.value")], sctest(efp(y ~ now + before, data = okun))[c("statistic", "p.value")], recursive = TRUE))
breaks <- breakpoints(y ~ now + before, data = okun, h = 0.15)
put("okun ssr", summary(breaks)$RSS[1, 1:6])
put("okun bic", summary(breaks)$RSS[2, 1:6])
for (k in 1:5) put(paste("okun partition", k), breakpoints(breaks, breaks = k)$breakpoints)
put("okun intervals", t(confint(breaks, breaks = 2)$confint[, c(1, 3)]))
nile <- read.csv("gelkit/datasets/nile.csv")
put("nile interval", confint(breakpoints(volume ~ 1, data = nile), breaks = 1)$confint[, c(1, 3)])
put("nile breaks", breakpoints(volume ~ 1, data = nile)$breakpoints)

versions <- sapply(c("gmm", "sandwich", "strucchange"), function(name) paste(name, packageVersion(name)))
cat(sprintf('{\n"source": "%s, %s",\n%s\n}\n', R.version.string, paste(versions, collapse = ", "), paste(out, collapse = ",\n")))

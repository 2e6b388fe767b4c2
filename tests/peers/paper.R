# Prints the R figures in tests/peers/paper.json. From the project's root:
#   Rscript tests/peers/paper.R > tests/peers/paper.json
library(sandwich)
d <- read.csv("gelkit/datasets/us_macro.csv")
t <- seq_len(nrow(d)) - 1
d <- transform(d, year = t %/% 4, group = t %% 13, decade = t %/% 40, half = t %% 2, high = infl > 4)
for (k in 1:3) d[[paste0("u", k)]] <- c(rep(NA, k), head(d$unemp, -k))
out <- list()
put <- function(name, x) out[[name]] <<- sprintf('"%s": [%s]', name, paste(sprintf("%.12g", x), collapse = ", "))

ols <- lm(infl ~ unemp + tbilrate, d)
put("two-way", sqrt(diag(vcovCL(ols, cluster = ~ year + group, type = "HC0", cadjust = FALSE))))
put("crossed", coef(lm(infl ~ unemp + tbilrate + factor(decade):factor(half), d))[2:3])
put("lags", coef(lm(infl ~ u1 + u2 + u3, d)))
put("weighted residuals", residuals(lm(infl ~ unemp, d, weights = pop)))

logit <- glm(high ~ unemp + tbilrate, binomial, d, epsilon = 1e-14)
put("logit criteria", c(logLik(logit), AIC(logit), BIC(logit)))
put("logit errors", sqrt(diag(vcov(logit))))
put("logit ratio", anova(update(logit, ~ . - unemp), logit)$Deviance[2])

# Anderson and Rubin's test of a slope of -0.5 on unemployment, with its three lags as instruments.
reduced <- lm(I(infl + 0.5 * unemp) ~ tbilrate + u1 + u2 + u3, d)
wald <- function(v) coef(reduced)[3:5] %*% solve(v[3:5, 3:5], coef(reduced)[3:5])
put("ar robust", wald(vcovHC(reduced, "HC0")))
put("ar hac", wald(NeweyWest(reduced, lag = 4, prewhite = FALSE)))
put("ar homoskedastic", wald(vcov(reduced) * df.residual(reduced) / nobs(reduced)))
put("ar cluster", wald(vcovCL(reduced, cluster = ~ year, type = "HC0", cadjust = FALSE)))
put("ar two-way", wald(vcovCL(reduced, cluster = ~ year + group, type = "HC0", cadjust = FALSE)))

cat(sprintf('{\n"source": "%s, sandwich %s",\n%s\n}\n', R.version.string, packageVersion("sandwich"), paste(out, collapse = ",\n")))

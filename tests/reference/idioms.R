# R's own fits of formulas that are written as R users write them: Rscript idioms.R
d <- read.csv("simulated.csv")
d$k <- 2 * (1 + (d$x3 > -0.5) + (d$x3 > 0.5)) + 2
d$g <- c("low", "mid", "high")[1 + (d$x4 > -0.5) + (d$x4 > 0.5)]
d$year <- 2000 + 5 * d$x5
d$t <- exp(d$x6 / 4)
d$n <- d$poisson + 2
d$x2 <- as.vector(scale(d$x2))
d$x2[c(5, 200)] <- NA
d <- d[c("gaussian", "binomial", "poisson", "x1", "x2", "k", "g", "year", "t", "n")]
library(splines)
cases <- list(
  c("poisson ~ x1 + offset(log(t))", "poisson"),
  c("binomial ~ offset(x2) + x1 + offset(t / 2)", "binomial"),
  c("gaussian ~ factor(k) + x1", "gaussian"),
  c("gaussian ~ as.factor(k) + factor(g, levels = c('low', 'mid', 'high'))", "gaussian"),
  c("gaussian ~ factor(k, levels = c(8, 4, 6), labels = c('a', 'b', 'c'))", "gaussian"),
  c("gaussian ~ factor(k, ordered = TRUE)", "gaussian"),
  c("gaussian ~ relevel(factor(g), ref = 'mid') + relevel(factor(k), ref = '8')", "gaussian"),
  c("gaussian ~ relevel(factor(k), 2)", "gaussian"),
  c("relevel(factor(binomial), '1') ~ x1", "binomial"),
  c("cbind(poisson, n - poisson) ~ x1", "binomial"),
  c("binomial ~ poly(year, 5) + poly(x1, 2) + poly(t, degree = 1)", "binomial"),
  c("gaussian ~ poly(x1, 3, raw = TRUE) + poly(t, 2, raw = T)", "gaussian"),
  c("poisson ~ ns(x1, df = 4) + ns(x2, 2) + ns(t, 1)", "poisson"),
  c("gaussian ~ ns(x1, knots = c(-0.5, 0.7), Boundary.knots = c(-1, 1.5))", "gaussian"),
  c("gaussian ~ ns(x1, df = 3, Boundary.knots = c(-1, 1.5))", "gaussian"),
  c("gaussian ~ 0 + ns(year, df = 5, intercept = TRUE)", "gaussian"),
  c("gaussian ~ (x1 + t + year)^2", "gaussian"),
  c("gaussian ~ . - g - n + log(t)", "gaussian")
)
new <- data.frame(x1 = c(-9, 0.3, 7), x2 = c(6, 0, -1), k = c(4, 6, 8), g = "mid",
                  year = c(1950, 2001, 2030), t = c(0.1, 1, 4), n = 3, binomial = 1, poisson = 2)
out <- lapply(cases, function(case) {
  fit <- glm(as.formula(case[1]), case[2], d, control = list(epsilon = 1e-13))
  list(formula = case[1], family = case[2], params = unname(coef(fit)),
       bse = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit),
       null_deviance = fit$null.deviance, predicted = unname(predict(fit, new)))
})
writeLines(jsonlite::toJSON(list(new = new, cases = out), digits = 12, auto_unbox = TRUE, pretty = TRUE),
           "idioms.json")

# Reference values for the tests, which then need no R. Run through make.py.
suppressMessages({library(glmnet); library(car); library(sandwich); library(metafor); library(jsonlite)})
invisible(Sys.setlocale("LC_COLLATE", "C"))  # levels in Python's order
real <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
tight <- glm.control(epsilon = 1e-13, maxit = 100)
out <- list(versions = c(R.version.string, paste("glmnet", packageVersion("glmnet"))))

# Small data of our own, which the tests read back.
set.seed(1)
n <- 450
x <- round(sqrt(0.5) * matrix(rnorm(n * 8), n) + sqrt(0.5) * rnorm(n), 3)
x[, 2] <- 10 * x[, 2] + 50
x[, 8] <- as.numeric(x[, 8] > 0.5)
colnames(x) <- paste0("x", 1:8)
eta <- 0.3 + 0.5 * x[, 1] - 0.04 * (x[, 2] - 50) + 0.4 * x[, 8]
d <- data.frame(x, gaussian = round(rnorm(n, eta), 3), binomial = rbinom(n, 1, plogis(eta)),
                poisson = rpois(n, exp(eta)), w = round(runif(n, 0.5, 2), 2), o = round(rnorm(n, 0, 0.3), 2),
                site = rep(1:3, c(100, 150, 200)), cluster = sample(30, n, TRUE))
write.csv(d, "simulated.csv", row.names = FALSE, quote = FALSE)
x <- as.matrix(d[1:8])

lasso <- function(x, y, family, lambda, ...) {
  fit <- glmnet(x, y, family, lambda = lambda * c(8, 4, 2, 1), thresh = 1e-20, maxit = 1e7, ...)
  as.numeric(coef(fit)[, 4])
}

# The paper's eq. 3 and 4 in one partition, at unit dispersion.
density <- function(rows, family, lambda, tau = 0) {
  y <- d[rows, family]
  b <- lasso(x[rows, ], y, family, lambda)
  X <- cbind(1, x[rows, ])
  f <- get(family)()
  mu <- f$linkinv(drop(X %*% b))
  J <- crossprod(X, X * f$variance(mu)) + tau * length(y) * diag(9)
  list(pilot = b, J = J, mean = drop(b + solve(J, crossprod(X, y - mu))),
       phi = sum(f$dev.resids(y, mu, 1)) / (length(y) - sum(b != 0)))
}

# Eq. 6.
weigh <- function(means, informations) {
  V <- solve(Reduce(`+`, informations))
  list(params = drop(V %*% Reduce(`+`, Map(`%*%`, informations, means))), bse = sqrt(diag(V)))
}
part <- function(parts, name) lapply(parts, `[[`, name)
sites <- unname(split(seq_len(n), d$site))
H <- rbind(c(0, 1, 0, -1, 0, 0, 0, 0, 0), c(0, 0, 0, 0, 0, 0, 0, 0, 1))

for (family in c("gaussian", "binomial", "poisson")) {
  y <- d[[family]]
  first <- lasso(x, y, family, 0.02)
  chosen <- which(first[-1] != 0)
  adaptive <- numeric(9)
  adaptive[c(1, 1 + chosen)] <- lasso(x[, chosen], y, family, 0.02,
    penalty.factor = 1 / abs(first[-1] * apply(x, 2, sd))[chosen])
  out$lasso[[family]] <- list(
    plain = first, adaptive = adaptive,
    weighted = lasso(x, y, family, 0.02, weights = d$w, offset = d$o),
    no_intercept = lasso(x, y, family, 0.02, intercept = FALSE)[-1],
    elastic = lasso(x, y, family, 0.02, alpha = 0.4))

  parts <- lapply(sites, density, family, 0.03)
  ridged <- lapply(sites, density, family, 0.03, 0.01)
  means <- part(parts, "mean")
  J <- part(parts, "J")
  votes <- Reduce(`+`, lapply(parts, function(p) p$pilot != 0))
  A <- votes > 1
  voted <- numeric(9)
  voted[A] <- weigh(lapply(parts, function(p) p$pilot[A]), lapply(J, function(j) j[A, A]))$params
  out$paper[[family]] <- list(
    means = means, phi = unlist(part(parts, "phi")), combined = weigh(means, J),
    own_scale = weigh(means, Map(`/`, J, part(parts, "phi"))),
    ridge = weigh(part(ridged, "mean"), part(ridged, "J")),
    contrast = weigh(lapply(means, function(m) H %*% m), lapply(J, function(j) solve(H %*% solve(j, t(H))))),
    votes = votes, voted = voted)
}
out$H <- H

# Meta-analysis of the sites' own estimates, and Cochran's Q.
model <- binomial ~ x1 + x2 + x8
fits <- lapply(sites, function(rows) glm(model, binomial, d[rows, ], control = tight))
term <- factor(rep(1:4, 3))
joint <- rma.mv(unlist(lapply(fits, coef)), bldiag(lapply(fits, vcov)), mods = ~ 0 + term)
single <- sapply(1:4, function(j) rma(sapply(fits, function(f) coef(f)[j]), sapply(fits, function(f) vcov(f)[j, j]), method = "FE")$QE)
out$meta <- list(params = unname(coef(joint)), bse = joint$se, Q = joint$QE, p = joint$QEp, by_term = single)

for (link in c("logit", "probit")) {
  fit <- glm(model, binomial(link), d, control = tight)
  se <- function(V) unname(sqrt(diag(V)))
  out$sandwich[[link]] <- list(HC0 = se(vcovHC(fit, "HC0")), HC1 = se(vcovHC(fit, "HC1")),
                               cluster = se(vcovCL(fit, d$cluster, type = "HC1")))
}

zeroed <- lm(gaussian ~ x1 + x2, d, weights = w * (x3 > -1))
out$zero_weights <- list(bse = unname(sqrt(diag(vcov(zeroed)))), df = df.residual(zeroed), llf = as.numeric(logLik(zeroed)))

wald <- function(fit, hypothesis) {
  test <- linearHypothesis(fit, hypothesis, test = "Chisq")
  list(chi2 = test$Chisq[2], p = test$`Pr(>Chisq)`[2], df = test$Df[2], deviance = deviance(fit),
       null_deviance = fit$null.deviance, aic = AIC(fit))
}
out$wald$crashes <- wald(
  glm(severe ~ dvcat + seatbelt + airbag + frontal + sex + ageOFocc + occRole + factor(yearacc),
      binomial, real("crashes"), control = tight),
  c("airbagnone = 0", "frontal - sexm = 0.1"))
out$wald$trial <- wald(glm(outcome ~ rx + age + risk + gender + sod, binomial, real("trial"), control = tight),
                       c("rx1_indomethacin = 0", "age = 0"))
out$wald$claims <- wald(
  glm(Claims ~ factor(District) + Group + Age + offset(log(Holders)), poisson, real("claims"), control = tight),
  paste0("factor(District)", 2:4, " = 0"))
aliased <- summary(glm(severe ~ airbag + deploy + abcat + sex, binomial, real("crashes")))
out$aliased <- list(which = unname(aliased$aliased), params = unname(coef(aliased)[, 1]), bse = unname(coef(aliased)[, 2]))

write_json(out, "values.json", digits = I(15), auto_unbox = TRUE, pretty = TRUE)

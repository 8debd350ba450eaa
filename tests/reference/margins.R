# Marginal means and effects: from emmeans, and from predictions with a numerical delta method.
suppressMessages({ library(emmeans); library(sandwich); library(splines); library(lme4); library(jsonlite) })
read <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
tight <- glm.control(epsilon = 1e-13, maxit = 100)

# The values of f at theta, and their standard errors.
delta <- function(f, theta, V) {
  jacobian <- sapply(seq_along(theta), function(j) {
    step <- replace(0 * theta, j, 1e-4 * sqrt(V[j, j]))
    (f(theta + step) - f(theta - step)) / (2 * step[j])
  })
  jacobian <- matrix(jacobian, ncol = length(theta))
  cbind(f(theta), sqrt(diag(jacobian %*% V %*% t(jacobian))))
}
set <- function(data, ...) { data[names(list(...))] <- list(...); data }
mean_of <- function(fit, beta, data) {
  fit$coefficients <- beta
  mean(predict(fit, data, type = "response"))
}
out <- list()

births <- read("births")
births$race <- factor(births$race)
fit <- glm(low ~ age * smoke + race * smoke + ns(lwt, df = 3), binomial, births, control = tight)
# Each row of the data is a row of the grid, with each race in turn.
grid <- ref_grid(fit, counterfactuals = "race")
means <- emmeans(grid, "race")
out$emmeans <- as.matrix(summary(means)[, c(2, 3, 5, 6)])
ratios <- summary(contrast(regrid(means, "log"), "trt.vs.ctrl", adjust = "none"), type = "response", infer = TRUE)
out$emmeans_ratios <- as.matrix(ratios[, c("ratio", "SE", "z.ratio", "p.value", "asymp.LCL", "asymp.UCL")])

cases <- expand.grid(smoke = 0:1, age = c(20, 30), ui = 0:1)
out$by_and_at <- delta(function(beta) mapply(function(smoke, age, ui) {
  mean_of(fit, beta, set(births[births$ui == ui, ], smoke = smoke, age = age))
}, cases$smoke, cases$age, cases$ui), coef(fit), vcovHC(fit, "HC1"))
out$slopes <- delta(function(beta) mapply(function(smoke, ui) {
  rows <- set(births[births$ui == ui, ], smoke = smoke)
  (mean_of(fit, beta, set(rows, lwt = rows$lwt + 1e-3)) - mean_of(fit, beta, set(rows, lwt = rows$lwt - 1e-3))) / 2e-3
}, c(0, 1, 0, 1), c(0, 0, 1, 1)), coef(fit), vcov(fit))

# A dummy for each site. The last has no event.
trial <- read("trial")
fit <- suppressWarnings(glm(outcome ~ site + rx + age + risk, binomial, trial, control = tight))
finite <- names(coef(fit)) != "site4_Case"
out$own_intercepts <- delta(function(part) {
  beta <- replace(coef(fit), finite, part)
  risks <- sapply(levels(trial$rx), function(arm) mean_of(fit, beta, set(trial, rx = arm)))
  c(risks, diff(risks), diff(log(risks)))
}, coef(fit)[finite], vcov(fit)[finite, finite])

# Averages over a random intercept. lme4's Hessian has its standard deviation first.
herds <- read("herds")
herds$period <- factor(herds$period)
fit <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), herds, binomial, nAGQ = 25,
             control = glmerControl("bobyqa", optCtrl = list(rhoend = 1e-10)))
out$random_intercept <- delta(function(theta) {
  risks <- sapply(theta[2] + c(0, theta[3:5]), function(eta) {
    integrate(function(t) plogis(eta + theta[1] * t) * dnorm(t), -10, 10, rel.tol = 1e-12)$value
  })
  c(risks, risks[-1] - risks[1])
}, c(getME(fit, "theta"), fixef(fit)), 2 * solve(fit@optinfo$derivs$Hessian))

# With a random slope under the log link, the mean is exp(x'beta + z' L L' z / 2).
seizures <- read("seizures")
fit <- glmer(y ~ trt + lbase + period + (1 + period | subject), seizures, poisson,
             control = glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-10)))
out$random_slope <- delta(function(theta) {
  root <- matrix(c(theta[1:2], 0, theta[3]), 2)
  rate <- function(rows) {
    x <- cbind(1, rows$trt == "progabide", rows$lbase, rows$period)
    mean(exp(x %*% theta[-(1:3)] + rowSums((cbind(1, rows$period) %*% root)^2) / 2))
  }
  moved <- function(by) rate(set(seizures, period = seizures$period + by))
  c(rate(set(seizures, trt = "placebo")), rate(set(seizures, trt = "progabide")), (moved(1e-4) - moved(-1e-4)) / 2e-4)
}, c(getME(fit, "theta"), fixef(fit)), 2 * solve(fit@optinfo$derivs$Hessian))

write_json(lapply(out, unname), "margins.json", digits = 10)

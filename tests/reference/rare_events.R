# Writes rare_events.json. Run it through make.py.
suppressMessages({library(MASS); library(brglm2)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
load <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
births <- load("births"); absences <- load("absences"); claims <- load("claims")
herds <- load("herds"); trial <- load("trial")
out <- list()

firth <- function(formula, family, data, ...) {
  fit <- do.call(glm, list(formula, family, data, method = "brglmFit", type = "MPL_Jeffreys",
                           epsilon = 1e-9, maxit = 5000, slowit = 0.2, ...))
  stopifnot(fit$converged)
  kept <- !is.na(coef(fit))
  list(params = unname(coef(fit)[kept]), bse = unname(sqrt(diag(vcov(fit)))[names(which(kept))]),
       deviance = deviance(fit), aic = AIC(fit))
}
# The fourth site has no event, and low is bwt < 2500.
by_site <- I(outcome == "1_yes") ~ site + rx + age + risk
for (link in c("logit", "probit", "cloglog")) out$firth[[link]] <- firth(by_site, binomial(link), trial)
out$firth$cauchit <- firth(low ~ factor(race) + smoke + ht + lwt, binomial("cauchit"), births)
out$firth$log <- firth(by_site, binomial("log"), trial, start = c(-2, rep(0, 6)))
out$firth$complete <- firth(low ~ I(bwt / 1000) + smoke, binomial, births)
out$firth$counts <- firth(cbind(incidence, size - incidence) ~ factor(herd) + factor(period), binomial, herds)
out$firth$rate <- firth(Claims ~ factor(District) + Group + Age + offset(log(Holders)), poisson, claims)
out$firth$zeros <- firth(ptl ~ factor(ftv) + smoke + lwt, poisson, births)
out$firth$aliased <- firth(Days ~ Age * Lrn, poisson, absences)
out$firth$root <- firth(Days ~ Eth + Age, poisson("sqrt"), absences, start = c(4, 0, 0, 0, 0))
out$firth$identity <- firth(Days ~ Eth + Age, poisson("identity"), absences, start = c(16, 0, 0, 0, 0))
out$firth$weighted <- firth(low ~ factor(ftv) + smoke + lwt, binomial, births, weights = births$race)

# confint interpolates between its steps, so they are made short.
limits <- function(fit) unname(suppressMessages(confint(profile(fit, del = 0.05, maxsteps = 200))))
tight <- glm.control(1e-12, 200)
out$profile <- lapply(list(
  logistic = glm(low ~ factor(race) + smoke + ht + lwt, binomial, births, control = tight),
  cloglog = glm(low ~ factor(race) + smoke + ht + lwt, binomial("cloglog"), births, control = tight),
  counts = glm(cbind(incidence, size - incidence) ~ factor(period) + size, binomial, herds, control = tight),
  rate = glm(Claims ~ Group + Age + offset(log(Holders)), poisson, claims, control = tight),
  quasi = glm(Days ~ Eth + Age, quasipoisson, absences, control = tight),
  identity = glm(Days ~ Eth + Age, poisson("identity"), absences, start = c(16, 0, 0, 0, 0), control = tight),
  gamma = glm(bwt ~ smoke + lwt, Gamma, births, control = tight),
  linear = glm(bwt ~ smoke + lwt, gaussian, births),
  negative_binomial = glm.nb(Days ~ Eth + Age, absences, control = tight)
), limits)

jsonlite::write_json(out, "rare_events.json", digits = 10, auto_unbox = TRUE, na = "null")

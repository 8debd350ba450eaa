# Writes mixed.json: lme4's and metafor's answers. See make.py.
suppressMessages({library(lme4); library(metafor); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
tight <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-7, maxfun = 1e6), tolPwrss = 1e-11)
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

describe <- function(fit, profile = FALSE) {
  effects <- ranef(fit, condVar = TRUE)[[1]]
  spread <- attr(effects, "postVar")
  found <- list(
    coef = as.list(fixef(fit)), se = as.list(sqrt(diag(as.matrix(vcov(fit))))),
    cov_re = as.matrix(Matrix::bdiag(lapply(VarCorr(fit), function(block) block[, , drop = FALSE]))),
    sigma = sigma(fit), llf = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
    labels = head(rownames(effects), 5), effects = head(as.matrix(effects), 5),
    fitted = head(fitted(fit), 5), typical = head(predict(fit, re.form = NA, type = "response"), 5)
  )
  if (is.array(spread)) found$effects_se <- sqrt(spread[1, 1, 1:5])
  if (profile) found$profile <- confint(fit, parm = "theta_", quiet = TRUE)
  found
}

sleep <- read("sleep"); herds <- read("herds"); verbal <- read("verbal")
children <- read("children"); seizures <- read("seizures"); melanoma <- read("melanoma")
out <- list()
linear <- list(
  intercept = Reaction ~ Days + (1 | Subject), slope = Reaction ~ Days + (Days | Subject),
  apart = Reaction ~ Days + (Days || Subject), alone = Reaction ~ Days + (0 + Days | Subject)
)
for (name in names(linear)) for (reml in c(TRUE, FALSE)) {
  fit <- lmer(linear[[name]], sleep, REML = reml, control = exact)
  out[[paste("sleep", name, if (reml) "reml" else "ml")]] <- describe(fit, !reml)
}
out[["sleep weighted"]] <- describe(lmer(linear$slope, sleep, weights = 1 + Days, control = exact))

quadrature <- function(name, formula, data, family, nodes = c(1, 25), profile = TRUE) {
  for (n in nodes) {
    fit <- glmer(formula, data, family, nAGQ = n, control = tight)
    message(name, " with ", n, " nodes")
    out[[paste(name, n)]] <<- describe(fit, profile && n == nodes[1])
  }
}
counts <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
quadrature("herds", counts, herds, binomial, c(1, 2, 5, 25))
quadrature("herds probit", counts, herds, binomial("probit"), profile = FALSE)
quadrature("herds cloglog", counts, herds, binomial("cloglog"), profile = FALSE)
quadrature("verbal", r2 ~ Anger + Gender + btype + situ + (1 | id), verbal, binomial, profile = FALSE)
quadrature("verbal slopes", r2 ~ Anger + btype + situ + (1 + situ | id), verbal, binomial, 1, FALSE)
immunised <- immun ~ kid2p + mom25p + ord + rural + pcInd81
quadrature("communities", update(immunised, . ~ . + (1 | comm)), children, binomial)
quadrature("mothers", update(immunised, . ~ . + (1 | mom)), children, binomial, c(25, 1), FALSE)
quadrature("seizures", y ~ lbase * trt + lage + V4 + (1 | subject), seizures, poisson)
quadrature("seizures slopes", y ~ lbase * trt + period + (period | subject), seizures, poisson, 1)
quadrature("seizures binomial", y ~ lbase + trt + (1 | subject), seizures, MASS::negative.binomial(5), profile = FALSE)
quadrature("melanoma", deaths ~ uvb + offset(log(expected)) + (uvb | nation), melanoma, poisson, 1)
fit <- glmer.nb(y ~ lbase + trt + (1 | subject), seizures, control = tight)
out[["seizures estimated"]] <- c(describe(fit), alpha = 1 / getME(fit, "glmer.nb.theta"))

fine <- list(threshold = 1e-12, maxiter = 1000, tol = 1e-12)
# Thirteen trials of the BCG vaccine (Colditz et al., 1994).
trials <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
out$vaccine <- list(mean = as.numeric(trials$yi), variance = trials$vi)
for (method in c("REML", "ML")) for (test in c("z", "knha")) {
  fit <- rma(yi, vi, data = trials, method = method, test = test, control = fine)
  new <- predict(fit)
  out[[paste("vaccine", method, test)]] <- list(
    coef = fit$b[1], se = fit$se, pvalue = fit$pval, limits = c(fit$ci.lb, fit$ci.ub),
    tau2 = fit$tau2, new = c(new$pi.lb, new$pi.ub), weights = as.numeric(weights(fit)),
    q = fit$QE, effects = ranef(fit)$pred
  )
}
out$vaccine_i2 <- rma(yi, vi, data = trials, method = "DL")$I2 / 100
out$vaccine_profile <- confint(rma.mv(yi, vi, random = ~ 1 | trial, data = trials))$random[2, 2:3]
# Five trials of periodontal surgery, each with two correlated outcomes (Berkey et al., 1998).
gums <- dat.berkey1998
out$gums <- as.list(gums[c("trial", "outcome", "yi", "v1i", "v2i")])
within <- bldiag(lapply(split(gums[c("v1i", "v2i")], gums$trial), as.matrix))
for (method in c("REML", "ML")) {
  fit <- rma.mv(yi, within, mods = ~ outcome - 1, random = ~ outcome | trial, struct = "UN", data = gums, method = method)
  residuals <- resid(fit)
  out[[paste("gums", method)]] <- list(
    coef = fit$b[, 1], se = fit$se, cov_re = unname(fit$G),
    knapp = sum(residuals * solve(fit$M, residuals)) / (fit$k - fit$p)
  )
}
fit <- rma.mv(yi, within, mods = ~ outcome - 1, random = ~ outcome | trial, struct = "DIAG", tau2 = c(NA, 0), data = gums)
out[["gums one"]] <- list(coef = fit$b[, 1], se = fit$se, tau2 = fit$tau2[1])
write_json(out, "mixed.json", digits = 10, auto_unbox = TRUE)

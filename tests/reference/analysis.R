# Writes analysis.json. Run it through make.py.
suppressMessages({library(MASS); library(sandwich); library(splines); library(pROC); library(glmnet)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
load <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
births <- load("births"); absences <- load("absences"); claims <- load("claims")
herds <- load("herds"); firms <- load("firms")
tight <- glm.control(1e-14, 200)
out <- list()

models <- list(
  logistic = glm(low ~ age * smoke + factor(race) + lwt, binomial, births, control = tight),
  probit = glm(low ~ lwt + factor(race) * smoke, binomial("probit"), births, control = tight),
  linear = glm(bwt ~ age * smoke + factor(race) + lwt, gaussian, births),
  gamma = glm(bwt ~ lwt + factor(race) + smoke, Gamma("log"), births, control = tight),
  inverse = glm(bwt ~ lwt + factor(race) + smoke, Gamma, births, control = tight),
  quasi = glm(Days ~ Eth * Sex + Age + Lrn, quasipoisson, absences, control = tight),
  aliased = glm(Days ~ Eth + Age * Lrn, poisson, absences, control = tight),
  rate = glm(Claims ~ factor(District) + Group + Age + offset(log(Holders)), poisson, claims, control = tight),
  counts = glm(cbind(incidence, size - incidence) ~ factor(period) + size, binomial, herds, control = tight)
)
for (name in names(models)) {
  fit <- models[[name]]
  test <- if (fit$family$family %in% c("binomial", "poisson")) "Chisq" else "F"
  dropped <- suppressWarnings(drop1(fit, test = test))[-1, ]
  added <- anova(fit, test = test)[-1, ]
  last <- function(table, back) table[[ncol(table) - back]]
  out$tests[[name]] <- list(
    drop1 = list(term = I(rownames(dropped)), df = I(dropped$Df), statistic = I(last(dropped, 1)), pvalue = I(last(dropped, 0))),
    anova = list(term = rownames(added), df = added$Df, pvalue = last(added, 0),
                 statistic = if (test == "F") added$F else added$Deviance),
    hc = lapply(c(HC2 = "HC2", HC3 = "HC3"), function(type) sort(sqrt(diag(vcovHC(fit, type))), method = "radix"))
  )
}
pair <- function(small, big, test) unlist(anova(small, big, test = test)[2, -(1:2)], use.names = FALSE)
out$pairs$logistic <- pair(update(models$logistic, low ~ age + lwt), models$logistic, "Chisq")
out$pairs$gamma <- pair(update(models$gamma, bwt ~ lwt), models$gamma, "F")
out$pairs$rao <- pair(update(models$logistic, low ~ age * smoke + lwt), models$logistic, "Rao")

negbin <- function(fit) list(
  coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))), theta = fit$theta, theta_se = fit$SE.theta,
  llf = fit$twologlik / 2, aic = fit$aic, deviance = fit$deviance, null_deviance = fit$null.deviance)
control <- glm.control(1e-12, 200)
full <- glm.nb(Days ~ Eth + Sex + Age + Lrn, absences, control = control)
small <- glm.nb(Days ~ Eth + Sex, absences, control = control)
absences$w <- 1 + seq_len(nrow(absences)) %% 3
absences$t <- 1 + seq_len(nrow(absences)) %% 4
out$negbin <- list(
  plain = negbin(full), lr = unlist(anova(small, full)[2, 6:8], use.names = FALSE),
  weighted = negbin(glm.nb(Days ~ Eth + Sex + Age + Lrn + offset(log(t)), absences, weights = w, control = control)),
  drop1 = drop1(full, test = "Chisq")$LRT[-1])

both <- function(fit, ways, ...) unname(sqrt(diag(vcovCL(fit, ways, type = "HC1", multi0 = FALSE, ...))))
out$two_way$linear <- both(lm(y ~ x, firms), ~ firm + year)
out$two_way$logistic <- both(glm(I(y > 0) ~ x, binomial, firms, control = tight), ~ firm + year)
out$two_way$repaired <- both(lm(y ~ factor(year) + x, firms), ~ firm + year, fix = TRUE)

# Average effects from predict alone, with numerical derivatives for the delta method.
effect <- function(fit, name, low, high, width = 1) {
  at <- function(values, b) {
    births[[name]] <- values
    fit$coefficients <- b
    predict(fit, births, type = "response")
  }
  value <- function(b) mean(at(high, b) - at(low, b)) / width
  b <- coef(fit); steps <- 1e-4 * sqrt(diag(vcov(fit)))
  slope <- sapply(seq_along(b), function(j) {
    step <- replace(0 * b, j, steps[j])
    (value(b + step) - value(b - step)) / (2 * steps[j])
  })
  list(values = c(value(b), sqrt(slope %*% vcov(fit) %*% slope)), slope = slope)
}
fit <- glm(low ~ ns(age, df = 3) + smoke * log(lwt) + factor(race) * smoke + I(lwt^2), binomial, births, control = tight)
race <- lapply(2:3, function(level) effect(fit, "race", 1, level))
slopes <- sapply(race, `[[`, "slope"); values <- sapply(race, function(one) one$values[1])
out$effects <- list(
  age = effect(fit, "age", births$age - 1e-3, births$age + 1e-3, 2e-3)$values,
  smoke = effect(fit, "smoke", 0, 1)$values,
  lwt = effect(fit, "lwt", births$lwt - 1e-2, births$lwt + 1e-2, 2e-2)$values,
  "race[T.2]" = race[[1]]$values, "race[T.3]" = race[[2]]$values)
out$race_jointly <- drop(values %*% solve(t(slopes) %*% vcov(fit) %*% slopes, values))
out$age_20_to_30 <- effect(fit, "age", 20, 30)$values

p <- fitted(models$logistic)
bin <- cut(p, quantile(p, 0:10 / 10), include.lowest = TRUE)
out$calibration <- list(
  weight = as.vector(table(bin)), predicted = as.vector(tapply(p, bin, mean)),
  observed = as.vector(tapply(births$low, bin, mean)), brier = mean((births$low - p)^2),
  auc = as.numeric(auc(births$low, p, direction = "<", quiet = TRUE)))
out$odds <- lapply(as.data.frame(t(exp(cbind(coef(models$logistic), confint.default(models$logistic))))), c)

x <- as.matrix(births[c("age", "lwt", "smoke", "ptl", "ht", "ui", "ftv")])
out$elastic_net <- as.vector(coef(glmnet(x, births$low, "binomial", alpha = 0.6, lambda = 0.03, standardize = FALSE, thresh = 1e-20)))
out$influence <- list(hat = unname(hatvalues(models$counts)), working = unname(residuals(models$counts, "working")))
jsonlite::write_json(out, "analysis.json", digits = 11, auto_unbox = TRUE)

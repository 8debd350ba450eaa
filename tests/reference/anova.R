# Writes anova.json. Run it through make.py.
suppressMessages({library(car); library(MASS); library(sandwich); library(splines); library(lme4); library(emmeans)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
load <- function(name) read.csv(file.path(commandArgs(TRUE)[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
births <- load("births"); absences <- load("absences"); claims <- load("claims"); verbal <- load("verbal")
options(contrasts = c("contr.sum", "contr.sum"))
tight <- glm.control(1e-14, 200)
out <- list()

as_list <- function(table, statistic) {
  table <- table[!rownames(table) %in% c("(Intercept)", "Residuals"), ]
  list(term = rownames(table), df = table$Df, statistic = table[[statistic]], pvalue = table[[ncol(table)]])
}
models <- list(
  logistic = glm(low ~ age * factor(smoke) + factor(race) * factor(smoke) + lwt, binomial, births, control = tight),
  linear = glm(bwt ~ poly(lwt, 2) * factor(race) + factor(race) * factor(smoke), gaussian, births),
  three = glm(Days ~ Eth * Sex * Age, quasipoisson, absences, control = tight),
  nested = glm(Days ~ Eth / Age + Sex, poisson, absences, control = tight),
  no_intercept = glm(Days ~ 0 + Age * Eth, poisson, absences, control = tight),
  rate = glm(Claims ~ factor(District) + Group * Age + offset(log(Holders)), poisson, claims, control = tight)
)
for (name in names(models)) for (type in 2:3) {
  fit <- models[[name]]
  is_f <- !fit$family$family %in% c("binomial", "poisson")
  out$wald[[name]][[type - 1]] <- as_list(Anova(fit, type = type, test.statistic = "Wald"), "Chisq")
  ratio <- Anova(fit, type = type, test.statistic = if (is_f) "F" else "LR")
  out$lr[[name]][[type - 1]] <- as_list(ratio, if (is_f) grep("^F", names(ratio)) else "LR Chisq")
}
for (type in 2:3) {
  robust <- vcovHC(models$logistic, "HC0")
  out$robust[[type - 1]] <- as_list(Anova(models$logistic, type = type, test.statistic = "Wald", vcov. = robust), "Chisq")
}
# No slow learner is in the oldest age group. With a tighter control, R misses that alias.
empty <- glm(Days ~ Eth + Age * Lrn, poisson, absences, control = glm.control(1e-9))
out$empty_cell <- as_list(Anova(empty, type = 2, test.statistic = "LR"), "LR Chisq")
mixed <- lmer(Anger ~ Gender * btype + (1 | item), transform(verbal, Anger = Anger + as.integer(item) + 3 * (r2 == "Y")))
out$mixed <- lapply(2:3, function(type) as_list(Anova(mixed, type = type), "Chisq"))

plain <- glm(low ~ factor(race) + smoke + lwt, binomial, births, control = tight)
pairs <- summary(pairs(emmeans(plain, "race"), reverse = TRUE), type = "response", adjust = "fdr")
limits <- confint(pairs(emmeans(plain, "race"), reverse = TRUE), type = "response", adjust = "none")
out$ratios <- list(estimate = pairs$odds.ratio, se = pairs$SE, fdr = pairs$p.value, lower = limits$asymp.LCL, upper = limits$asymp.UCL)
jsonlite::write_json(out, "anova.json", digits = 10, auto_unbox = TRUE)

# Writes factors.json: lme4's answers for random factors. See make.py.
suppressMessages({library(lme4); library(jsonlite)})
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
tight <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-7), tolPwrss = 1e-11)
machines <- as.data.frame(nlme::Machines)
sleep <- transform(sleepstudy, half = factor(ifelse(Days %% 2 == 0, "even", "odd")))
describe <- function(fit) list(
  llf = as.numeric(logLik(fit)), se = sqrt(diag(as.matrix(vcov(fit)))),
  cov_re = unname(VarCorr(fit)[[1]][, ]), fitted = head(fitted(fit), 5)
)
out <- list()
for (formula in c(
  "score ~ Machine + (0 + Machine | Worker)", "score ~ 0 + Machine + (Machine | Worker)",
  "score ~ 0 + Machine + (0 + Machine | Worker)"
)) out[[formula]] <- describe(lmer(formula, machines, control = exact))
formula <- "Reaction ~ half * Days + (0 + half:Days | Subject)"
out[[formula]] <- describe(lmer(formula, sleep, control = exact))
formula <- "r2 ~ situ + Anger + (0 + situ | id)"
out[[formula]] <- describe(glmer(formula, VerbAgg, binomial, control = tight))
write_json(out, "factors.json", digits = 10, auto_unbox = TRUE)

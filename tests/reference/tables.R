# Writes tables.json: what a regression table of each model must show. See make.py.
suppressMessages({library(car); library(splines); library(sandwich); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
describe <- function(fit, factor, sizes, events, cov = vcov(fit)) {
  reach <- qnorm(0.975) * sqrt(diag(cov))
  labels <- c("(Intercept)", attr(terms(fit), "term.labels"))
  term <- labels[attr(model.matrix(fit), "assign") + 1]
  tests <- lapply(labels, function(label) linearHypothesis(
    fit, diag(length(term))[term == label, , drop = FALSE], vcov. = cov, test = "Chisq"
  )[2, "Pr(>Chisq)"])
  list(
    limits = unname(cbind(coef(fit), coef(fit) - reach, coef(fit) + reach)), term = term,
    pvalue = setNames(tests, labels),
    sizes = as.vector(tapply(sizes, factor, sum)), events = as.vector(tapply(events, factor, sum))
  )
}
tight <- glm.control(epsilon = 1e-13)
out <- list()

births <- read("births")
fit <- glm(
  low ~ factor(race) * factor(smoke) + cut(age, c(13, 19, 25, 45)) + ns(lwt, 3), binomial, births,
  control = tight
)
out$births <- describe(fit, births$race, rep(1, nrow(births)), births$low)

claims <- read("claims")
claims$Age <- factor(claims$Age, c("25-29", "30-35", "<25", ">35"))
fit <- glm(Claims ~ factor(District) + Age + offset(log(Holders)), poisson, claims, control = tight)
out$claims <- describe(fit, claims$District, rep(1, nrow(claims)), claims$Claims)

herds <- read("herds")
fit <- glm(cbind(incidence, size - incidence) ~ factor(period), binomial, herds, control = tight)
out$herds <- describe(fit, herds$period, herds$size, herds$incidence)

crashes <- subset(read("crashes"), !is.na(severe))
fit <- glm(severe ~ dvcat + airbag * ageOFocc + occRole, binomial, crashes, control = tight)
n <- nrow(crashes)
cov <- vcovCL(fit, ~unit, type = "HC1")
out$crashes <- describe(fit, crashes$dvcat, rep(1, n), crashes$severe, cov)

out$sleep <- unname(confint(lme4::lmer(
  Reaction ~ Days + (Days | Subject), read("sleep"), REML = FALSE
), "theta_", quiet = TRUE))
write_json(out, "tables.json", digits = 10, auto_unbox = TRUE)

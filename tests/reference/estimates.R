# Writes tests/reference/estimates/: one fit's estimates, in the ways that R users save them.
# Run from this folder: Rscript estimates.R
dir.create("estimates", showWarnings = FALSE)
setwd("estimates")
fit <- glm(mpg ~ wt * hp + I(cyl > 6) + I(cyl < 6), data = mtcars)
estimate <- coef(fit)
V <- vcov(fit)
write.csv(cbind(estimate, V), "cbind.csv")
write.csv2(data.frame(estimate, V), "data.frame.csv")
write.csv(data.frame(term = names(estimate), estimate, V), "term.csv")
write.csv(cbind(coef(summary(fit)), V), "summary.csv")
write.table(cbind(estimate, V), "table.txt")

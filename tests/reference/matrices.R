# R's own response and model matrix for formulas with R's operators and names: Rscript matrices.R
set.seed(1)
n <- 24
d <- data.frame(
  post = round(rnorm(n, 9), 1), pre = round(rnorm(n, 8), 1), x = round(rnorm(n), 2),
  age = c(18, 30, 50, 80, sample(19:79, n - 4)), k = sample(0:3, n, TRUE),
  a = runif(n) < 0.5, b = runif(n) < 0.5, gap = c(NA, runif(n - 2) < 0.5, NA),
  Infant.Mortality = round(runif(n, 1, 9), 1), wk.37 = sample(1:5, n, TRUE),
  "horse power" = sample(50:300, n), yield = sample(40:70, n), check.names = FALSE
)
formulas <- c(
  "post - pre ~ x", "100 * (post - pre) / pre ~ x", "-post ~ x", "post^2 ~ x", "post - 1 ~ x",
  "log(post) - log(pre) ~ x", "(post + pre) / 2 ~ x", "post + pre + x ~ k", "a - b ~ x",
  "post - pre > 1 ~ x", "Infant.Mortality - wk.37 ~ log(`horse power`) + sqrt(yield)",
  "post - pre ~ . - Infant.Mortality - `horse power` - wk.37 - yield - a - b",
  "post ~ `x`:Infant.Mortality + I(wk.37 * Infant.Mortality)",
  "post ~ log(age, 2) + log(pre, base = 10) + log(yield, base = 3) + log(yield, pre)",
  "post ~ I(a + b + (x > 0)) + I(a - b) + I(-a) + I(a * b) + exp(x > 1) + I((a + b) * x)",
  "post ~ I(gap + a) + I(gap / (1 + b)) + I(!gap) + factor(a + b)",
  "post ~ I(k == 1 & x > 0) + I(k > 2 | a & x < 0) + I(k & x > 0) + I(a == TRUE & age >= 50)",
  "post ~ I(!k) + I(!k == 1 & b) + I(!(a | b)) + I(a + !b)",
  "post ~ cut(age, c(17, 30, 50, Inf))", "post ~ cut(age, c(18, 30, 79))",
  "post ~ cut(age, breaks = c(80, 18, 50), include.lowest = TRUE)",
  "post ~ cut(age, c(18, 30, 50, 80), right = FALSE, include.lowest = T)",
  "post ~ cut(age, c(0, 10, 30, 50, 99, 120))", "post ~ cut(x, c(-Inf, -0.12345, 0.5, Inf))",
  "post ~ cut(age * 100, c(0, 3000, 3000.5, 5000, 1e5), right = FALSE, dig.lab = 2)",
  "post ~ cut(age, c(0, 30, 50, 99), labels = c('ends', 'middle', 'ends'))",
  "post ~ cut(age, c(0, 30, 50, 99), labels = FALSE)",
  "post ~ cut(age, c(0, 30, 50, 99), ordered_result = TRUE)",
  "post ~ relevel(cut(age, c(0, 30, 50, 99)), ref = '(30,50]')",
  "post ~ cut(x, c(-Inf, seq(-0.3, 0.6, by = 0.3), Inf))", "post ~ cut(age, seq(10, 90, 20))",
  "post ~ cut(age, 4)", "post ~ cut(log(age), 3, right = FALSE)"
)
cases <- lapply(formulas, function(text) {
  frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
  list(formula = text, y = as.numeric(model.response(frame)),
       x = unname(t(model.matrix(terms(frame), frame))),
       levels = as.character(unlist(lapply(frame, levels))))
})
as_json <- function(value) jsonlite::toJSON(value, digits = 10, auto_unbox = TRUE, na = "null")
writeLines(c(paste0('{"data": ', as_json(as.list(d)), ', "cases": ['),
             paste(sapply(cases, as_json), collapse = ",\n"), "]}"), "matrices.json")

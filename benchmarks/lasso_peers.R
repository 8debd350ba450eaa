# Time cv.glmnet, with its defaults, on saved partitions.
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
set.seed(0)
runs <- sapply(seq_len(as.integer(given[3])) - 1, function(index) {
  table <- as.matrix(read.csv(sprintf("%s/%d.csv", given[1], index), header = FALSE))
  time <- system.time(fit <- cv.glmnet(table[, -1], table[, 1], family = given[2]))[["elapsed"]]
  c(time, log(fit$lambda.min))
})
cat(mean(runs[1, ]), exp(mean(runs[2, ])), "\n")

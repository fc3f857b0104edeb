# The default cell of dgp=npiv in R's SimDesign: sieve IV with 5 terms and 10 instruments, and its interval for h(0).
# Rscript npiv_cell.R REPLICATIONS prints the processor seconds, the RMSE and the coverage.
suppressMessages(library(SimDesign))

root <- chol(matrix(c(1, 0.8, 0.5, 0.8, 1, 0, 0.5, 0, 1), 3))
powers <- function(x, terms) outer(x, seq_len(terms) - 1, `^`)

Generate <- function(condition, fixed_objects) {
  latent <- matrix(rnorm(3 * condition$n), ncol = 3) %*% root
  x <- 2 * pnorm(latent[, 1] / 3) - 1
  list(x = x, w = 2 * pnorm(latent[, 2] / 3) - 1, y = 2 * sin(pi * x) + 0.76 * latent[, 3])
}

Analyse <- function(condition, dat, fixed_objects) {
  regressors <- powers(dat$x, 5)
  basis <- qr.Q(qr(powers(dat$w, 10)))
  bread <- qr.solve(crossprod(basis, regressors), diag(10))
  coef <- bread %*% crossprod(basis, dat$y)
  influence <- (basis %*% bread[1, ]) * (dat$y - regressors %*% coef)
  c(estimate = coef[1], se = sqrt(sum(influence^2)))
}

Summarise <- function(condition, results, fixed_objects) {
  c(rmse = RMSE(results$estimate, 0), coverage = mean(abs(results$estimate) < qnorm(0.975) * results$se))
}

replications <- as.integer(commandArgs(trailingOnly = TRUE)[1])
time <- system.time(
  summary <- runSimulation(
    createDesign(n = 750), replications, Generate, Analyse, Summarise, seed = 1, save = FALSE, verbose = FALSE
  )
)
cat(time[["user.self"]] + time[["sys.self"]], summary$rmse, summary$coverage, "\n")

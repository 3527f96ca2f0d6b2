# One workload in one R library, from data frame to standard errors. Prints its figures.
#   Rscript benchmarks/contenders.R LIBRARY CSV FORMULA FAMILY FACTORS REPEATS
args <- commandArgs(trailingOnly = TRUE)
contender <- args[1]
model <- as.formula(args[3])
factors <- strsplit(args[5], ",")[[1]]
suppressMessages(library(if (contender == "glmmTMB") "glmmTMB" else "lme4", character.only = TRUE))
policies <- read.csv(args[2], colClasses = setNames(rep("factor", length(factors)), factors))

iterate <- function() {
  ordinary <- update(nobars(model), . ~ . + offset(log(exposure * u)))
  random <- reformulate(paste0("(", sapply(findbars(model), deparse), ")"), "ratio")
  policies$u <- 1
  repeat {
    step <- glm(ordinary, poisson, policies)
    policies$weight <- fitted(step) / policies$u
    policies$ratio <- policies$claims / policies$weight
    mixed <- lmer(random, policies, weights = weight, control = lmerControl(calc.derivs = FALSE))
    u <- fitted(mixed) / fixef(mixed)[[1]]
    change <- max(abs(log(u / policies$u)))
    policies$u <- u
    # lmer's own precision is too coarse for a tighter stop to be reliable.
    if (change < 1e-5) return(glm(ordinary, poisson, policies))
  }
}

fit <- switch(contender,
  glmmTMB = function() {
    family <- switch(args[4], poisson = poisson(), negative_binomial = nbinom2(), tweedie = tweedie())
    glmmTMB(model, policies, family = family)
  },
  glmer = function() glmer(model, policies, family = poisson),
  iterate
)

seconds <- c()
while (length(seconds) < as.integer(args[6]) && sum(seconds) < 20) {
  took <- system.time(suppressMessages(suppressWarnings({
    result <- fit()
    vcov(result)
  })))
  seconds <- c(seconds, took[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", status, value = TRUE))) * 1024e-6
loglik <- as.numeric(logLik(result))
cat(sprintf(
  '{"seconds": [%s], "megabytes": %f, "loglik": %s}\n',
  paste(seconds, collapse = ", "), peak, if (is.finite(loglik)) sprintf("%f", loglik) else "null"
))

# Usage: Rscript confounding_mgcv.R STUDY.csv CONFOUNDER...   Prints the exposure's slope and its standard error.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
study <- read.csv(arguments[1])
curves <- sprintf("s(%s, bs = 'cr')", arguments[-1])
# The negative binomial takes the part of the independent effects of BYM2.
model <- reformulate(c("exposure", "offset(log(expected))", curves, "s(east, north, bs = 'tp', k = 100)"), "cases")
fit <- bam(model, family = nb(), data = study, discrete = TRUE)
cat(coef(fit)["exposure"], sqrt(vcov(fit, unconditional = TRUE)["exposure", "exposure"]))

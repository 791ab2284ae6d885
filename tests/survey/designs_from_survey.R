# Writes stratified_table.csv, and what R's survey package gives for it to designs_from_survey.csv:
# the flags of a run, a key into its JSON result, and the value there.
# Run it in this folder: Rscript designs_from_survey.R
suppressPackageStartupMessages(library(survey))

set.seed(16)
n <- 360
d <- data.frame(stratum = rep(1:6, each = 60), psu = sample(4, n, replace = TRUE))
shared <- rnorm(24)[4 * d$stratum + d$psu - 4]
d$half <- 1 + d$psu %% 2
d$alone <- ifelse(d$stratum == 3, 1, d$psu)
d$psus <- c(4, 9, 12, 30, 40, 100)[d$stratum]
d$people <- 100 * d$stratum
d$w <- round(runif(n, 5, 20) * d$stratum, 1)
d$age <- round(runif(n, 18, 80))
d$sex <- sample(c("f", "m"), n, replace = TRUE)
d$zone <- ifelse(d$stratum > 4, "west", sample(c("east", "north"), n, replace = TRUE))
d$size <- rpois(n, 3) + 1
d$full <- round(20 + 0.3 * d$age + 2 * d$stratum + 3 * shared + 5 * rnorm(n), 3)
d$ill <- rbinom(n, 1, plogis(-2 + shared))
d$y <- ifelse(runif(n) < plogis(-0.3 + 0.02 * d$age), d$full, NA)

pairs <- svydesign(~half, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
columns <- function(design, type, ...) {
  round(weights(as.svrepdesign(design, type = type, ...), "analysis"), 2)
}
replicates <- list(
  jk1 = columns(svydesign(~psu, weights = ~w, data = d), "JK1"),
  brr = columns(pairs, "BRR"),
  fay = columns(pairs, "Fay", fay.rho = 0.5),
  bootstrap = columns(pairs, "subbootstrap", replicates = 6)
)
for (type in names(replicates)) {
  d[paste0(type, "_", seq_len(ncol(replicates[[type]])))] <- replicates[[type]]
}
write.csv(d, "stratified_table.csv", row.names = FALSE, quote = FALSE)

values <- NULL
note <- function(flags, key, value) {
  values <<- rbind(values, data.frame(flags, key, value = sprintf("%.13g", as.numeric(value))))
}
entry <- function(flags, at, found, df) {
  estimate <- as.numeric(coef(found))
  error <- as.numeric(SE(found))
  note(flags, paste0(at, "estimate"), estimate)
  note(flags, paste0(at, "std_error"), error)
  if (!missing(df)) note(flags, paste0(at, "ci.1"), estimate + qt(0.975, df) * error)
}
each <- function(key, count, end = "") paste0(key, ".", seq_len(count) - 1, ".", end)

everything <- function(design_flags, design, with_covariance = TRUE) {
  df <- degf(design)
  flags <- paste("--response full --total --ratio-to size --regress age zone", design_flags)
  mean <- svymean(~full, design, deff = "replace")
  entry(flags, "", mean, df)
  note(flags, c("degrees_of_freedom", "diagnostics.design_effect"), c(df, deff(mean)))
  entry(flags, "total.", svytotal(~full, design), df)
  entry(flags, "ratio.", svyratio(~full, ~size, design), df)
  entry(flags, each("coefficients", 4), svyglm(full ~ age + zone, design), df)

  flags <- paste("--response full --total --by zone --by sex --differences west/f", design_flags)
  groups <- svyby(~full, ~ sex + zone, design, svymean, covmat = with_covariance)
  entry(flags, each("groups", 6), groups)
  entry(flags, each("groups", 6, "total."), svyby(~full, ~ sex + zone, design, svytotal))
  if (with_covariance) {
    contrasts <- lapply(c(1:4, 6), function(k) (1:6 == k) - (1:6 == 5))
    entry(flags, each("differences", 5), svycontrast(groups, contrasts), df)
  }

  flags <- paste("--response zone --covariates age", design_flags)
  entry(flags, each("shares", 3), svymean(~zone, design))
  flags <- paste("--response ill --covariates age", design_flags)
  note(flags, c("ci.0", "ci.1"), confint(svyciprop(~ill, design, method = "beta")))
}

nested <- svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~psus, data = d, nest = TRUE)
flags <- "--weights w --strata stratum --cluster psu --fpc psus"
everything(flags, nested)
everything(paste(flags, "--where 'age > 60 and stratum != 2'"), subset(nested, age > 60 & stratum != 2))
everything("--strata stratum --fpc people", svydesign(~1, strata = ~stratum, fpc = ~people, data = d))

lonely <- svydesign(~alone, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
for (rule in c("average", "certainty")) {
  options(survey.lonely.psu = rule)
  everything(paste("--weights w --strata stratum --cluster alone --lonely", rule), lonely, FALSE)
}
# Before version 4.2, "adjust" centred a lonely cluster's total on 0, so the total is worked by hand.
flags <- "--response full --total --weights w --strata stratum --cluster alone"
totals <- tapply(d$w * d$full, paste(d$stratum, d$alone), sum)
note(flags, "total.std_error", sqrt(vcov(svytotal(~full, lonely)) + (totals["3 1"] - mean(totals))^2))
options(survey.lonely.psu = "adjust")
entry(flags, "", svymean(~full, lonely), degf(lonely))

replicated <- function(type, of, ...) {
  design <- svrepdesign(
    data = d, weights = ~w, repweights = replicates[[of]], type = type, mse = TRUE,
    combined.weights = TRUE, ...
  )
  design$degf <- ncol(replicates[[of]]) - 1
  design
}
flags <- function(type, of = type) {
  sprintf("--weights w --replicate-type %s --replicate-weights '%s_*'", type, of)
}
everything(flags("jk1"), replicated("JK1", "jk1", scale = 3 / 4))
everything(flags("brr"), replicated("BRR", "brr"))
everything(paste(flags("fay"), "--fay 0.5"), replicated("Fay", "fay", rho = 0.5))
everything(flags("sdr", "fay"), replicated("other", "fay", scale = 4 / 8, rscales = 1))
everything(flags("bootstrap"), replicated("bootstrap", "bootstrap"))

# With responses missing, the linear basis is calibration, and the error is that of its scores.
seen <- !is.na(d$y)
totals <- colSums(model.matrix(~ age + sex, d) * d$w)
calibrated <- calibrate(svydesign(~1, weights = ~w, data = d[seen, ]), ~ age + sex, totals)
psi <- predict(lm(y ~ age + sex, d, weights = w), d)
psi[seen] <- psi[seen] + weights(calibrated) / d$w[seen] * (d$y - psi)[seen]
flags <- "--response y --basis linear --covariates age sex --total --weights w --strata stratum --cluster psu --fpc psus"
entry(flags, "", svymean(~psi, update(nested, psi = psi)), degf(nested))
entry(flags, "total.", svytotal(~psi, update(nested, psi = psi)))

write.csv(values, "designs_from_survey.csv", row.names = FALSE)

# Writes stratified_table.csv, and what R's survey package gives for it to designs_from_survey.csv:
# the flags of a run, a key into its JSON result, the value there, and its relative tolerance.
# It also writes counts.csv, a target of known counts.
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
drop_one <- as.svrepdesign(svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE), "JKn")
replicates$jkn <- round(weights(drop_one, "analysis"), 2)
replicates$jk2 <- sapply(1:6, function(h) d$w * ifelse(d$stratum == h, 2 * (d$half == 1), 1))
replicates$signed <- round(d$w * (1 + 1.5 * (replicates$brr / d$w - 1)), 2)
d$arm <- ifelse(runif(n) < plogis((d$age - 50) / 25), "drug", "control")
for (type in names(replicates)) {
  d[paste0(type, "_", seq_len(ncol(replicates[[type]])))] <- replicates[[type]]
}
write.csv(d, "stratified_table.csv", row.names = FALSE, quote = FALSE)

values <- NULL
note <- function(flags, key, value, tolerance = 1e-7) {
  value <- sprintf("%.13g", as.numeric(value))
  values <<- rbind(values, data.frame(flags, key, value, tolerance))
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
everything(flags("jk2"), replicated("other", "jk2", scale = 1, rscales = 1))
signed <- suppressWarnings(replicated("other", "signed", scale = 1 / 18, rscales = 1))
found <- svytotal(~full, signed)
entry(paste("--response full --total --replicate-scale", 1 / 18, flags("other", "signed")), "total.", found)
scales <- drop_one$rscales * seq(0.9, 1.1, length.out = 24)
jkn <- replicated("other", "jkn", scale = 1, rscales = scales)
jkn$degf <- 18
everything(paste("--replicate-scale", paste(scales, collapse = " "), "--degrees-of-freedom 18", flags("other", "jkn")), jkn)

# Generalised linear models, products, reference levels and p-values. With replicate weights R
# refits each replicate, where the program takes one Newton step.
regression <- function(flags, formula, design, family = gaussian(), order = NULL, tolerance = 1e-6) {
  control <- glm.control(epsilon = 1e-14, maxit = 50)
  fit <- do.call(svyglm, list(terms(formula, keep.order = TRUE), design, family = family, control = control))
  found <- coef(summary(fit, df.resid = degf(design)))
  if (!is.null(order)) found <- found[order, ]
  note(flags, each("coefficients", nrow(found), "estimate"), found[, 1], 1e-6)
  note(flags, each("coefficients", nrow(found), "std_error"), found[, 2], tolerance)
  if (tolerance <= 1e-6) note(flags, each("coefficients", nrow(found), "p_value"), found[, 4], 1e-5)
}
clustered <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
of_clusters <- "--weights w --strata stratum --cluster psu"
for (design in list(list(of_clusters, clustered, 1e-6), list(flags("other", "jkn"), jkn, 0.05))) {
  given <- design[[1]]
  if (design[[3]] > 1e-6) given <- paste("--replicate-scale", paste(scales, collapse = " "), given)
  regression(paste("--response ill --regress age sex --family binomial", given),
    ill ~ age + sex, design[[2]], quasibinomial(), tolerance = design[[3]])
  regression(paste("--response size --regress age zone --family poisson", given),
    size ~ age + zone, design[[2]], quasipoisson(), tolerance = design[[3]])
}
regression(paste("--response full --regress age size age:size sex", of_clusters), full ~ age + size + age:size + sex, clustered)
regression(paste("--response full --regress sex sex:age", of_clusters), full ~ sex + sex:age, clustered)
regression(paste("--response full --regress zone arm zone:arm --reference zone=north --reference arm=drug", of_clusters),
  full ~ zone + arm + zone:arm,
  update(clustered, zone = relevel(factor(zone), "north"), arm = relevel(factor(arm), "drug")))

for (k in 1:3) {
  own <- subset(clustered, zone == sort(unique(d$zone))[k])
  note(paste("--response full --by zone --quantiles 0.2 0.5", of_clusters),
    each(paste0("groups.", k - 1, ".quantiles"), 2, "estimate"),
    coef(svyquantile(~full, own, c(0.2, 0.5), qrule = "math")))
}

counts <- data.frame(sex = c("f", "m", "f", "m"), arm = rep(c("control", "drug"), each = 2), count = c(900, 500, 300, 1300))
write.csv(counts, "counts.csv", row.names = FALSE, quote = FALSE)
exact <- calibrate(clustered, ~ sex + arm, colSums(model.matrix(~ sex + arm, counts) * counts$count))
given <- "--response full --total --basis linear --covariates sex arm --target HERE/counts.csv --target-weights count --target-exact"
entry(paste(given, of_clusters), "", svymean(~full, exact), degf(clustered))
entry(paste(given, of_clusters), "total.", svytotal(~full, exact))

# An arm's mean is that of its own regression over the members, with the error of its influence function.
x <- model.matrix(~ age + sex, d)
influence <- function(observed, members) {
  bread <- solve(crossprod(x * (d$w * observed), x))
  y <- ifelse(observed, d$y, 0)
  fitted <- drop(x %*% bread %*% colSums(x * (d$w * y)))
  g <- drop(x %*% bread %*% colSums(x * (d$w * members)))
  mean <- weighted.mean(fitted, d$w * members)
  list(mean = mean, values = (members * (fitted - mean) + observed * g * (y - fitted)) / sum(d$w * members))
}
error <- function(values) SE(svytotal(~values, update(clustered, values = values)))
for (case in list(list("arm", "ate", 1), list("arm", "att", 1), list("zone", "ate", 2))) {
  levels <- sort(unique(d[[case[[1]]]]))
  members <- if (case[[2]] == "att") d$arm == "drug" else rep(1, n)
  arms <- lapply(levels, function(level) influence(d[[case[[1]]]] == level & !is.na(d$y), members))
  base <- arms[[case[[3]]]]
  given <- sprintf("--response y --basis linear --covariates age sex --treatment %s --effect %s --reference %s=%s %s",
    case[[1]], case[[2]], case[[1]], levels[case[[3]]], of_clusters)
  note(given, each("arms", length(arms), "estimate"), sapply(arms, function(arm) arm$mean))
  note(given, each("arms", length(arms), "std_error"), sapply(arms, function(arm) error(arm$values)))
  effects <- sapply(arms[-case[[3]]], function(arm) arm$mean - base$mean)
  errors <- sapply(arms[-case[[3]]], function(arm) error(arm$values - base$values))
  note(given, each("effects", length(effects), "estimate"), effects)
  note(given, each("effects", length(effects), "std_error"), errors)
  note(given, each("effects", length(effects), "p_value"), 2 * pt(-abs(effects / errors), degf(clustered)))
}

# With responses missing, the linear basis is calibration, and the error is that of its scores.
seen <- !is.na(d$y)
totals <- colSums(model.matrix(~ age + sex, d) * d$w)
calibrated <- calibrate(svydesign(~1, weights = ~w, data = d[seen, ]), ~ age + sex, totals)
psi <- predict(lm(y ~ age + sex, d, weights = w), d)
g <- weights(calibrated) / d$w[seen]
e <- (d$y - psi)[seen]
psi[seen] <- psi[seen] + g * e
given <- "--response y --basis linear --covariates age sex --total"
entry(paste(given, of_clusters), "", svymean(~psi, update(clustered, psi = psi)), degf(clustered))
shifted <- psi - 4 * (!seen & d$sex == "m")
entry(paste(given, of_clusters, "--shift -4 --shift-where \"sex == 'm'\""), "total.",
  svytotal(~shifted, update(clustered, shifted = shifted)), degf(clustered))

# Population counts shrink the variance of sampling, and not that of nonresponse.
rows <- svydesign(~1, strata = ~stratum, weights = ~w, fpc = ~people, data = d)
for (case in list(
  list(paste(of_clusters, "--fpc psus"), nested, 4 / d$psus),
  list("--weights w --strata stratum --fpc people", rows, 60 / d$people)
)) {
  design <- update(case[[2]], psi = psi)
  nonresponse <- sum((case[[3]] * d$w^2)[seen] * g * (g - 1) * e^2)
  errors <- sqrt(c(vcov(svymean(~psi, design)) + nonresponse / sum(d$w)^2, vcov(svytotal(~psi, design)) + nonresponse))
  note(paste(given, case[[1]]), c("std_error", "total.std_error"), errors)
}

write.csv(values, "designs_from_survey.csv", row.names = FALSE)

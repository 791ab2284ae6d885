# Writes survey_table.csv, and the values that R's survey package gives for it to from_survey.csv.
# Run it in this folder: Rscript from_survey.R
suppressPackageStartupMessages(library(survey))

set.seed(8)
n <- 900
school <- sample(45, n, replace = TRUE, prob = runif(45, 1, 5))
d <- data.frame(
  age = round(runif(n, 18, 80)),
  score = round(rnorm(n) + rnorm(45)[school], 3),
  sex = sample(c("f", "m"), n, replace = TRUE),
  region = sample(c("east", "north", "west"), n, replace = TRUE, prob = c(3, 2, 2)),
  school = school,
  w = round(exp(runif(n, 3, 5)), 2)
)
d$w0 <- d$w * (runif(n) > 0.1)
d$full <- round(50 + 0.3 * d$age + 4 * d$score + 3 * (d$region == "west") + 0.05 * d$w +
  3 * rnorm(45)[school] + 5 * rnorm(n), 4)
d$y <- ifelse(runif(n) < plogis(-0.3 + 0.02 * d$age + 0.4 * d$score), d$full, NA)
write.csv(d, "survey_table.csv", row.names = FALSE, quote = FALSE)

values <- NULL
note <- function(weights, cluster, what, key, estimate, std_error = NA) {
  digits <- function(v) sub("^NA$", "", sprintf("%.15g", as.numeric(v)))
  values <<- rbind(values, data.frame(
    weights, cluster, what, key,
    estimate = digits(estimate), std_error = digits(std_error)
  ))
}

# The mean of y over some rows, with the observed ones calibrated to all of them.
calibrated <- function(rows, terms) {
  totals <- colSums(model.matrix(terms, rows) * rows$weight)
  seen <- svydesign(~1, weights = ~weight, data = rows[!is.na(rows$y) & rows$weight > 0, ])
  calibrate(seen, terms, population = totals, calfun = "linear")
}

for (weights in c("", "w", "w0")) for (cluster in c("", "school")) {
  d$weight <- if (weights == "") 1 else d[[weights]]
  ids <- if (cluster == "") ~1 else ~school
  design <- svydesign(ids, weights = ~weight, data = d)

  m <- svymean(~full, design)
  note(weights, cluster, "mean", "", coef(m), SE(m))
  g <- svyby(~full, ~region, design, svymean)
  note(weights, cluster, "group", g$region, coef(g), SE(g))
  shares <- c(0.1, 0.25, 0.5, 0.9)
  q <- svyquantile(~full, design, shares, qrule = "math")
  note(weights, cluster, "quantile", shares, coef(q), SE(q))

  # The totals are estimates too, so the error is that of the mean of fit + g-weight * residual.
  terms <- ~ age + score + sex + region
  fit <- calibrated(d, terms)
  seen <- !is.na(d$y) & d$weight > 0
  fitted <- predict(lm(update(terms, y ~ .), d, weights = weight), d)
  d$psi <- fitted
  d$psi[seen] <- fitted[seen] + weights(fit) / d$weight[seen] * (d$y - fitted)[seen]
  spread <- svymean(~psi, svydesign(ids, weights = ~weight, data = d))
  note(weights, cluster, "calibrated", "", coef(svymean(~y, fit)), SE(spread))
  for (region in sort(unique(d$region))) {
    fit <- calibrated(d[d$region == region, ], ~ age + score + sex)
    note(weights, cluster, "calibrated group", region, coef(svymean(~y, fit)))
  }
}
write.csv(values, "from_survey.csv", row.names = FALSE, quote = FALSE)

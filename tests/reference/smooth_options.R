# Writes smooth_options.json: mgcv's fits with by, cyclic and cubic smooths. Run it in this folder.
library(mgcv)
set.seed(1)
n <- 240
d <- data.frame(x = round(runif(n), 3), hour = round(runif(n, 0.5, 23.5), 1), z = round(rnorm(n), 2),
                f = factor(sample(c("a", "b", "c"), n, TRUE)), g = factor(sample(12, n, TRUE)))
shape <- with(d, ifelse(f == "a", sin(6 * x), ifelse(f == "b", x, 4 * (x - 0.5)^2)))
eta <- with(d, shape + 0.6 * cos(2 * pi * hour / 24) + 0.5 * z * cos(4 * x) + rnorm(12, 0, 0.5)[g])
d$y <- round(eta + rnorm(n, 0, 0.4), 3)
d$count <- rnbinom(n, mu = exp(1 + eta), size = 5)
d$cost <- round(rgamma(n, 4, 4 / exp(eta)), 4)

# Each case: our formula and family, then mgcv's.
cases <- list(
  by_factor = list("y ~ f + s(x, by=f) + s(hour, bs='cc', knots=c(0, 24)) + (1 | g)", "gaussian",
                   y ~ f + s(x, by = f) + s(hour, bs = "cc"), gaussian(), list(hour = c(0, 24))),
  by_number = list("y ~ s(x, k=20) + s(x, by=z) + s(hour, bs='cc', k=6) + (1 | g)", "gaussian",
                   y ~ s(x, k = 20) + s(x, by = z) + s(hour, bs = "cc", k = 6), gaussian(), NULL),
  cubic = list("cost ~ z + s(x, bs='cr') + s(hour) + (1 | g)", "gamma",
               cost ~ z + s(x, bs = "cr") + s(hour), Gamma("log"), NULL),
  counts = list("count ~ f + s(x, by=f, k=6) + s(hour, bs='cc') + (1 | g)", "negative_binomial",
                count ~ f + s(x, by = f, k = 6) + s(hour, bs = "cc"), nb(), NULL))
grid <- data.frame(x = seq(-0.1, 1.1, length = 9), hour = seq(-2, 26, length = 9), z = 1, g = "1")

# mgcv's errors come from the expected curvature and Fletcher's estimate of the scale. This gives its
# fit those of the observed curvature and the REML scale, which are the same for a Gaussian model.
with_observed_errors <- function(fit, family) {
  X <- model.matrix(fit); mu <- fitted(fit); y <- fit$y
  curvature <- switch(family, gaussian = 1, gamma = y / mu, negative_binomial = {
    theta <- fit$family$getTheta(TRUE)
    mu * theta * (y + theta) / (mu + theta)^2
  })
  H <- crossprod(X, curvature * X)
  for (i in seq_along(fit$smooth)) {
    j <- fit$smooth[[i]]$first.para:fit$smooth[[i]]$last.para
    H[j, j] <- H[j, j] + fit$sp[i] * fit$smooth[[i]]$S[[1]]
  }
  fit$Vp <- fit$reml.scale * solve(H)
  fit
}
results <- lapply(cases, function(case) {
  fit <- gam(update(case[[3]], . ~ . + s(g, bs = "re")), case[[4]], d, knots = case[[5]], method = "REML")
  curves <- lapply(head(fit$smooth, -1), function(s) {
    at <- transform(grid, f = factor(if (is.null(s$by.level)) "a" else s$by.level, levels(d$f)))
    terms <- predict(fit, at, type = "terms", se.fit = TRUE)
    observed <- predict(with_observed_errors(fit, case[[2]]), at, type = "terms", se.fit = TRUE)
    list(x = at[[s$term]], fit = unname(terms$fit[, s$label]), se = unname(terms$se.fit[, s$label]),
         observed_se = unname(observed$se.fit[, s$label]), edf = sum(fit$edf[s$first.para:s$last.para]))
  })
  list(formula = case[[1]], family = case[[2]], curves = curves, predicted = unname(fitted(fit)[1:5]))
})
writeLines(jsonlite::toJSON(list(data = as.list(d), cases = results), digits = 6, auto_unbox = TRUE),
           "smooth_options.json")

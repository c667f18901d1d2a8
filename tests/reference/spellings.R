# Writes spellings.json: R's columns for some terms, and the ranks of designs with booleans.
library(splines)
i <- 1:24
d <- data.frame(x = sin(i), z = sqrt(i), f = factor(letters[i %% 3 + 1]), low = pmax(i - 12, 0),
                high = pmin(i, 12), b = i %% 4 < 2, c = i %% 5 < 2)
terms <- c(
  "C(f, contr.sum(3))", "C(f, sum)", "C(f, helmert)", "C(f, poly)", "C(f, SAS)", "C(f, treatment)",
  "C(f, poly, 1)", "C(f, contr.SAS(3))", "C(f, contr.helmert(3))", "C(f, contr.treatment(3))",
  "C(f, contr.treatment(3, base=2))", "C(f, base=3)", "C(f, contr.treatment, base=2)",
  "C(f, contr.poly(3, scores=c(1, 2, 5)))", "C(f, contr.sum(levels(f)))", "C(f, 'contr.sum')",
  "C(f, contr.sum(nlevels(f)) / 2)", "C(f, MASS::contr.sdif(3))", "C(f, c(-1, 0, 1))",
  "C(f, cbind(c(-1, 0, 1), c(1, -2, 1)))", "C(f, matrix(c(1, 0, -1, 0, 2, -1), ncol=2))",
  "poly(x, z, degree=2)", "poly(x, z, low, degree=2)", "polym(x, z, degree=3, raw=TRUE)",
  "poly(cbind(x, z), 2)", "poly(x, z)", "ns(low, 3)", "ns(low, 5)", "bs(low, 5)",
  "ns(x, 3, Boundary.knots=range(x) * 2)", "bs(z, knots=seq(2, 4, by=0.75))", "scale(x, T, F)",
  "ns(z, knots=seq(2, 4, length.out=3))", "signif(30 * x, 2)", "gamma(z)", "xor(b, x > 0)",
  "I(x / sum(z) + IQR(x) + mad(z))"
)
numbers <- function(v) paste0("[", paste(signif(v, 10), collapse = ", "), "]")
columns <- sapply(terms, function(term) {
  X <- model.matrix(as.formula(paste("~", term)), d)
  kept <- with(qr(X), sort(pivot[seq_len(rank)]))
  sprintf('  "%s": %s', term, numbers(X[c(1, 14, 24), kept[-1]]))
})
sides <- c(
  "b", "0 + b", "0 + x + b", "0 + b + c", "0 + f + b", "0 + b + f", "x:b", "x + x:b", "b + x:b",
  "x * b", "b:f", "f + b:f", "b + b:f", "f / b", "b / x", "b:c", "b * c", "b + b:c", "0 + b:c",
  "x:z + x:b", "x:f + x:b", "0 + I(b)", "0 + I(x > 0)", "I(x > 0):z", "0 + x * b", "x:b:f + x:f",
  "I(x * b):b", "0 + b + I(1 - b)", "poly(z, 2):b"
)
ranks <- sapply(sides, function(side) {
  sprintf('  "%s": %d', side, qr(model.matrix(as.formula(paste("~", side)), d))$rank)
})
writeLines(c('{"columns": {', paste(columns, collapse = ",\n"), '}, "ranks": {',
             paste(ranks, collapse = ",\n"), "}}"), "spellings.json")

# Writes grids.json: emmeans and lmerTest on the oats trial, unbalanced and with an empty cell.
library(lmerTest)
library(emmeans)
d <- read.csv("../../skmixed/datasets/data/oats.csv")
d <- subset(d[seq_len(nrow(d)) %% 7 != 0, ], !(Variety == "Victory" & nitro == 0.6))
d <- transform(d, N = paste0("n", nitro), high = nitro > 0.3, alias = tolower(Variety))

rows <- function(grid, ...) {
  s <- summary(grid, infer = TRUE, ...)
  list(estimate = s[[which(names(s) == "SE") - 1]], se = s$SE, df = s$df, upper = s$upper.CL,
       p_value = s$p.value)
}
case <- function(fixed, terms, by = NULL, weights = "equal", types = NULL) {
  formula <- paste("yield ~", fixed, "+ (1 | Block/Variety)")
  m <- lmer(as.formula(formula, globalenv()), d)
  means <- emmeans(m, terms, by = by, weights = weights, lmer.df = "kenward-roger")
  tests <- lapply(setNames(types, types), function(t) anova(m, type = t, ddf = "Kenward-Roger")$F)
  list(formula = formula, arguments = list(terms = terms, by = by, weights = weights),
       means = rows(means), pairs = rows(pairs(means)), anova = tests)
}
cases <- list(
  case("Variety * N", "Variety", types = 2:3),
  case("Variety * N", "N", weights = "proportional"),
  case("Variety * N", "Variety", by = "N"),
  case("Variety / N", "Variety"),
  case("Variety / N", "Variety", weights = "proportional"),
  case("Variety + alias + N", "Variety"),
  case("Variety * high", "Variety", types = 2:3),
  case("Variety * poly(nitro, 2)", "Variety", types = 2:3)
)
lines <- sapply(cases, jsonlite::toJSON, auto_unbox = TRUE, digits = I(6), na = "null", null = "null")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "grids.json")

# Time lmerTest, confint or bootMer: Rscript r_inference.R TASK CSV FORMULA prints one JSON line.
suppressMessages({ library(lmerTest); loadNamespace("pbkrtest") -> loaded })
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)
model <- as.formula(arguments[3])
fit <- if (arguments[1] == "anova") lmerTest::lmer(model, rows) else lme4::lmer(model, rows)
now <- function() as.numeric(Sys.time())
set.seed(0)

task <- switch(arguments[1],
  anova = function() as.matrix(anova(fit, ddf = "Kenward-Roger")[, c("F value", "DenDF")]),
  profile = function() confint(fit, quiet = TRUE),
  bootstrap = function() apply(bootMer(fit, fixef, nsim = 1000)$t, 2, sd)
)
times <- c()
while (length(times) < 5 && sum(times) < 3) {
  began <- now()
  values <- suppressMessages(suppressWarnings(task()))
  times <- c(times, now() - began)
}
versions <- sapply(c("lme4", "lmerTest", "pbkrtest"), function(name) format(packageVersion(name)))
result <- list(seconds = median(times), values = unname(values), versions = as.list(versions))
cat(jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA), "\n")

# Writes the ratetables beside it, and what R expects of some lives. Run from this folder.
library(survival)
years <- c(1990, 1995, 1996, 2000)
daily <- function(age, male, year) 4e-5 * exp(0.092 * age) * 1.6^male * 0.97^(year - 2000) / 365.25
cells <- expand.grid(age = 0:99, male = 1:0, year = years)
rates <- array(
  do.call(daily, cells), c(100, 2, 4),
  list(age = 0:99, sex = c("male", "female"), year = years)
)
starts <- as.Date(paste0(years, "-01-01"))
table <- structure(
  rates, type = c(2, 1, 3), cutpoints = list(0:99 * 365.25, NULL, starts), class = "ratetable"
)
attr(table, "summary") <- as.function(alist(x = , x), .BaseNamespaceEnv)  # as survexp.us has
saveRDS(table, "ratetable.rds", compress = "xz")

# The older form names its dimensions in dimid, and counts days from 1960.
older <- structure(
  array(aperm(rates, c(1, 3, 2)), c(100, 4, 2), list(0:99, paste("from", years), c("male", "female"))),
  dimid = c("age", "year", "sex"), factor = c(0, 0, 1), class = "ratetable",
  cutpoints = list(0:99 * 365.241, structure(as.integer(starts) + 3653L, class = "date"), NULL)
)
save(older, file = "ratetable.RData", compress = "xz")

set.seed(1)
lives <- data.frame(
  age = round(runif(30, 20, 98) * 365.25), sex = c("male", "female"),
  year = as.Date("1985-01-01") + sample(7000, 30), days = sample(6000, 30)
)
lives$hazard <- survexp(days ~ 1, lives, method = "individual.h", ratetable = table)
write.csv(lives, "expected_hazards.csv", row.names = FALSE, quote = FALSE)

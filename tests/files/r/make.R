# Writes the files beside it. Run from this folder: Rscript make.R
cases <- data.frame(
  id = 1:3,
  arm = factor(c("B", NA, "Łódź"), levels = c("Łódź", "B")),
  dead = c(TRUE, NA, FALSE),
  dose = c(1.5, NA, 3),
  note = c(iconv("Köln", "UTF-8", "latin1"), NA, "x"),
  seen = as.Date(c("2014-08-29", NA, "1969-12-31")),
  at = as.POSIXct(c("2014-08-29 00:30", NA, "2020-01-01 00:00"), tz = "Asia/Tokyo"),
  wait = as.difftime(c(1, NA, 2.5), units = "weeks")
)
cases$y <- survival::Surv(c(5, 6, 7), c(1, 0, 1))
cases$age <- structure(
  c(61, 99, 70), labels = c(Refused = 99), na_values = 99,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
saveRDS(cases, "cases.rds")
saveRDS(cases, "ascii.rds", ascii = TRUE, version = 2, compress = "bzip2")
other <- data.frame(id = 1:9, dose = 1:9)
half <- function(x) x / 2
save(half, other, cases, file = "workspace.RData", compress = "xz")
saveRDS(1:3, "vector.rds")
types <- data.frame(id = 1:2)
types$period <- lubridate::period(years = 0:1, days = c(3, NA), hours = 12)
types$months <- lubridate::period(months = 1:2, seconds = 60)
types$duration <- lubridate::ddays(c(3.5, NA))
types$left <- survival::Surv(c(5, 6), c(1, 0), type = "left")
saveRDS(types, "types.rds")

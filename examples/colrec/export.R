# Writes this folder's two data files from R's relsurv package. Run it in this folder.
data(colrec, slopop, package = "relsurv")

diagnosed <- as.Date(as.numeric(colrec$diag), origin = "1960-01-01")
cases <- data.frame(
  id = seq_len(nrow(colrec)),
  sex = c("male", "female")[colrec$sex],
  age = floor(colrec$age / 365.241),
  site = colrec$site,
  stage = colrec$stage,
  diagnosis_date = diagnosed,
  last_contact_date = diagnosed + colrec$time,
  vital_status = c("alive", "dead")[colrec$stat + 1]
)
write.csv(cases, "cases.csv", row.names = FALSE, quote = FALSE)

rates <- expand.grid(dimnames(slopop), stringsAsFactors = FALSE)
rates$rate <- signif(as.vector(slopop) * 365.241, 4)  # R keeps rates for a day
rates <- rates[rates$year >= 1994 & rates$year <= 2017, c("sex", "year", "age", "rate")]
write.csv(rates, "life_table.csv", row.names = FALSE, quote = FALSE)

# Writes public cohorts, their life tables and R's survival tables of them into a folder.
suppressMessages({ library(survival); library(relsurv); library(popEpi); library(cmprsk) })
folder <- commandArgs(TRUE)[1]
save <- function(frame, name)
  write.csv(frame, gzfile(file.path(folder, paste0(name, ".gz"))), row.names = FALSE)
found <- NULL
keep <- function(cohort, group, peer, measure, cause, time, estimate, se)
  found <<- rbind(found, data.frame(cohort, group, peer, measure, cause, time, estimate, se))
days <- c(1, 5, 10) * 365.25
net <- function(cases, rates) rs.surv(
  Surv(time, event) ~ 1, cases, ratetable = rates, method = "pohar-perme", add.times = days,
  rmap = list(age = age * 365.241, sex = sex, year = date)
)

tabulate <- function(cohort, cases, at, rates = NULL) {
  save(cases, paste0(cohort, ".csv"))
  for (group in c("", unique(cases$group))) {
    own <- if (group == "") cases else cases[cases$group == group, ]
    outcome <- function(status) if (is.null(own$entry)) Surv(own$time, status) else
      Surv(own$entry, own$time, status)
    fit <- function(status, robust) summary(survfit(
      outcome(status) ~ 1, id = seq_len(nrow(own)), weights = own$weights, robust = robust
    ), at, extend = TRUE)
    s <- fit(own$event, !is.null(own$weights))
    keep(cohort, group, "survfit", "observed", "", at, s$surv, s$std.err)
    for (cause in setdiff(own$cause, "")) {
      s <- fit(factor(own$cause, c("", setdiff(own$cause, ""))), TRUE)
      j <- match(cause, s$states)
      keep(cohort, group, "survfit", "incidence", cause, at, s$pstate[, j], s$std.err[, j])
      if (!is.null(own$entry) || !is.null(own$weights)) next
      s <- timepoints(cuminc(own$time, own$cause, cencode = ""), at)
      j <- paste(1, cause)
      keep(cohort, group, "cuminc", "incidence", cause, at, s$est[j, ], sqrt(s$var[j, ]))
    }
    if (is.null(rates)) next
    s <- summary(net(own, rates), at)
    keep(cohort, group, "rs.surv", "net", "", s$time, s$surv, s$std.err)
    if (group != "") next
    ages <- split(own, cut(own$age, c(15, 45, 55, 65, 75, Inf), right = FALSE))
    each <- lapply(ages, function(one) summary(net(one, rates), at))
    weights <- c(7, 12, 23, 29, 29) / 100
    keep(cohort, group, "rs.surv", "net_standardised", "", at,
         sapply(each, `[[`, "surv") %*% weights, sqrt(sapply(each, `[[`, "std.err")^2 %*% weights^2))
  }
}

save(setNames(as.data.frame.table(unclass(slopop)[, , ] * 365.241), c("age", "year", "sex", "rate")),
     "colrec_life.csv")
slovenes <- with(colrec, data.frame(
  time, event = stat, group = paste("stage", stage), age = age / 365.241,
  sex = c("male", "female")[sex], date = as.Date(as.numeric(diag), origin = "1960-01-01")
))
if (length(commandArgs(TRUE)) > 1) {  # only the seconds that net survival takes for so many cases
  many <- slovenes[rep_len(seq_len(nrow(slovenes)), as.numeric(commandArgs(TRUE)[2])), ]
  save(many, "colrec.csv")
  cat(system.time(net(many, slopop))[["elapsed"]])
  quit()
}
tabulate("colrec", slovenes, days, slopop)

finland <- with(popmort, data.frame(sex = c("male", "female")[sex + 1], year, age = agegroup, rate = haz))
save(finland, "sire_life.csv")
chances <- function(sex) exp(-xtabs(rate ~ age + year, finland[finland$sex == sex, ]))
years <- sort(unique(finland$year))
finns <- with(sire[sire$ex_date > sire$dg_date, ], data.frame(
  time = as.numeric(ex_date - dg_date), event = as.numeric(status > 0), age = dg_age,
  cause = c("", "cancer", "other")[status + 1], group = ifelse(dg_age < 70, "younger", "older"),
  sex = "female", date = as.Date(dg_date)
))
as_matrix <- function(sex) matrix(chances(sex), ncol = length(years))
tabulate("sire", finns, days, transrate(as_matrix("male"), as_matrix("female"), range(years), 1))

period <- transform(finns, entry = pmax(as.numeric(as.Date("2008-01-01") - date), 0))
tabulate("sire_period", subset(period, entry < time, -c(age, sex, date)), days)
sampled <- subset(finns, cause == "cancer" | seq_along(cause) %% 5 == 0, -c(age, sex, date))
tabulate("sire_case_cohort", transform(sampled, weights = ifelse(cause == "cancer", 1, 5)), days)
tabulate("mgus2", with(mgus2, data.frame(
  time = ifelse(pstat == 1, ptime, futime), event = pmax(pstat, death), group = as.character(sex),
  cause = ifelse(pstat == 1, "progression", ifelse(death == 1, "death", ""))
)), c(12, 60, 120, 240))
save(found, "found.csv")

# Makes the two files that no Python library can write. Run with: Rscript written_by_r.R
library(haven)
d <- data.frame(
  x = c(0, 0.1, NA),
  day = as.Date(c("2001-12-31", "2002-01-01", NA)),
  time = as.POSIXct(c("2001-12-31 23:30:00", "2002-01-01 00:00:00", NA), tz = "Asia/Tokyo"),
  name = c("south", "north", NA)
)
write_sas(d, "r.sas7bdat")
system("gzip -9nf r.sas7bdat")
d$code <- labelled(c(2, 1, NA), c(north = 1, south = 2))
d$factor <- factor(d$name, levels = c("south", "north"))
d$quarter <- zoo::as.yearqtr(d$day)
d$scaled <- scale(d$x)
d$matrix <- cbind(1:3, 1:3)
saveRDS(d, "r.rds")

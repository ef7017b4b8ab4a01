# Rscript make.R writes the files beside it, so that the reader is tested on R's own output.
bills <- data.frame(
  id = c("007", "2", NA),
  town = factor(c("Añora", NA, "Lugo")),
  band = factor(c("low", "high", "low"), levels = c("low", "high"), ordered = TRUE),
  use = c(12L, NA, 3L),
  paid = c(TRUE, NA, FALSE),
  read = as.Date(c("2024-02-29", NA, "1969-12-31")),
  sent = as.POSIXct(c("2024-07-01 00:30", NA, "2024-01-01 23:30"), tz = "Europe/Madrid")
)
bills$days <- as.difftime(c(30, 61, NA), units = "days")
bills$due <- structure(c(19783L, NA, 0L), class = c("IDate", "Date"))  # as data.table has them
class(bills) <- c("tbl_df", "tbl", "data.frame")
saveRDS(bills, "bills.rds")
save(bills, file = "bills.rda", version = 2, compress = "xz")

column_of <- function(values) {
  table <- data.frame(row = 1:2)
  table$x <- values
  table
}
no_zone <- column_of(.POSIXct(c(0, 86400)))
weeks <- column_of(as.difftime(c(4, 8), units = "weeks"))
labelled <- column_of(structure(c(1, 99), labels = c(refused = 99), class = "haven_labelled"))
# data.table reads long ids as bit64 stores them. These are 2^53 + 1 and NA.
bits <- as.raw(c(1, 0, 0, 0, 0, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 128))
long_ids <- column_of(structure(readBin(bits, "double", 2, endian = "little"), class = "integer64"))
matrix <- column_of(matrix(1:4, 2))
list <- column_of(list(1:2, "a"))
parts <- column_of(as.POSIXlt(c("2024-07-01", "2024-08-01"), tz = "UTC"))
repeated <- data.frame(x = 1:2, x = 3:4, check.names = FALSE)
save(no_zone, weeks, labelled, long_ids, matrix, list, parts, repeated, file = "columns.rda")

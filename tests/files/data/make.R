# Writes the .rds files beside it, from made-up values: Rscript make.R
d <- data.frame(
  id = 1:4,
  sbp = c(120.5, NA, -4.25, 1350),
  site = c("Z\u00fcrich", iconv("Malm\u00f6", "UTF-8", "latin1"), NA, "Z\u00fcrich"),
  arm = factor(c("Drug", "Placebo", NA, "Drug"), c("Placebo", "Drug")),
  stage = ordered(c("low", "high", "low", NA), c("low", "high")),
  ill = c(TRUE, NA, FALSE, TRUE),
  count = c(3L, NA, 10L, 20L),
  day = as.Date("2024-01-31") + c(0, 1, NA, 30),
  seen = as.POSIXct("2024-07-01 08:30", tz = "Europe/Zurich") + c(0, 60, NA, 0),
  code = as.character(11:14)
)
d$z <- matrix(c(0.5, 1, 1.5, 2))
d$pain <- structure(
  c(2, 1, 9, 2),
  labels = c(Mild = 1, Severe = 2, Refused = 9), na_values = 9,
  class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
class(d) <- c("tbl_df", "tbl", "data.frame")
saveRDS(d, "types.rds")
saveRDS(d, "types-v2.rds", version = 2, compress = "xz")
nested <- data.frame(x = c(1.5, 2), row.names = c("a", "b"))
nested$visits <- list(1:2, 3)
saveRDS(nested, "nested.rds", compress = FALSE)
saveRDS(list(x = 1:3), "list.rds")

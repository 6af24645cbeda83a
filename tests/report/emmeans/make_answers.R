# Simulates trial.csv, and writes what emmeans and lmerTest give for it to answers.json. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(splines); library(jsonlite)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE, msg.nesting = FALSE)
set.seed(4)
n <- 120
d <- data.frame(block = sample(paste0("k", 1:10), n, TRUE), a = sample(paste0("a", 1:4), n, TRUE, 4:1 + 1),
                b = sample(paste0("b", 1:3), n, TRUE), dose = sample(c(0, 5, 20), n, TRUE), male = rbinom(n, 1, 0.3),
                x = round(runif(n, 1, 9), 2), size = sample(2:9, n, TRUE), w = sample(1:4, n, TRUE),
                site = sample(paste0("s", 1:7), n, TRUE))
d$region <- c("east", "east", "north", "north", "north", "west", "west")[factor(d$site)]
d$local <- c("l1", "l2", "l1", "l2", "l3", "l1", "l2")[factor(d$site)]
d$gappy <- ifelse(d$a == "a4" & d$b == "b3", "b1", d$b)
d$y <- round(10 + rnorm(10)[factor(d$block)] + 0.5 * as.integer(factor(d$a)) + sin(d$x / 2) + d$dose / 20 + rnorm(n), 3)
write.csv(d, "trial.csv", row.names = FALSE, quote = FALSE)

case <- function(fixed, of, by = NULL, at = list(), slope = NULL, weights = NULL, control = NULL, scale = "link") {
  formula <- paste(fixed, "+ (1 | block)")
  m <- suppressMessages(eval(bquote(lmer(.(as.formula(formula)), d, weights = .(if (!is.null(weights)) as.name(weights))))))
  e <- if (is.null(slope)) emmeans(m, of, by = by, at = at) else emtrends(m, of, by = by, at = at, var = slope, delta.var = 1e-6)
  numbers <- function(table, keep) unname(as.matrix(Filter(is.numeric, as.data.frame(table)[setdiff(names(table), c(of, by, "null"))]))[, keep, drop = FALSE])
  type <- if (scale == "link") "link" else "response"
  compared <- if (is.null(control)) pairs(e) else contrast(e, "trt.vs.ctrl", ref = control, adjust = "mvt")
  tests <- lapply(1:2, function(k) unname(as.matrix(suppressMessages(anova(m, type = k))[c("NumDF", "DenDF", "F value")])))
  list(formula = formula, weights = weights, control = control, anova = tests,
       call = list(of = of, by = by, at = if (length(at)) at, slope = slope, scale = scale),
       means = numbers(summary(e, type = type), 1:5), pairs = numbers(summary(compared, infer = TRUE, type = type), c(1:5, 7)))
}
cases <- list(
  covariate = case("y ~ a * b + log(x) + male", "a"),
  two_factors = case("y ~ a * b + x", c("a", "b")),
  declared = case("y ~ a * factor(dose) + b", "dose", by = "a"),
  offset = case("y ~ a + x + offset(log(size))", "a"),
  nested = case("y ~ a + region / site", "region"),
  over_nested = case("y ~ a + region / local", "a"),
  nested_by_the_data = case("y ~ region + site", "region"),
  poly = case("y ~ a * poly(x, 2)", "a", by = "x", at = list(x = c(2, 7))),
  spline_slopes = case("y ~ b * ns(x, 3) + a", "b", at = list(x = 3), slope = "x"),
  weights = case("y ~ a + b + scale(x)", "a", at = list(b = c("b1", "b3")), weights = "w"),
  empty_cell = case("y ~ a * gappy", "a", by = "gappy"),
  no_intercept = case("y ~ 0 + a + b", "b"),
  dunnett = case("y ~ a + b + x", "a", control = "a2"),
  logarithm = case("log(y) ~ a + x", "a", scale = "response"))
writeLines(toJSON(cases, digits = I(7), auto_unbox = TRUE, null = "null", na = "null"), "answers.json")

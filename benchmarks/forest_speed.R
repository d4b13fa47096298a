# One ranger forest on one thread, for forest_speed.py. Prints CPU seconds, out-of-bag RMSE and test RMSE.
# Arguments: training table, test table (the response is the last column), trees, mtry, min_node, seed.
arguments <- commandArgs(trailingOnly = TRUE)
train <- as.matrix(read.csv(arguments[1], header = FALSE))
test <- as.matrix(read.csv(arguments[2], header = FALSE))
settings <- as.integer(arguments[3:6])
last <- ncol(train)
suppressMessages(library(ranger))

spent <- system.time(
  forest <- ranger(
    x = train[, -last], y = train[, last], num.trees = settings[1], mtry = settings[2],
    min.node.size = settings[3], seed = settings[4], num.threads = 1, verbose = FALSE
  )
)
predictions <- predict(forest, test[, -last], num.threads = 1, verbose = FALSE)$predictions
cat(spent[["user.self"]] + spent[["sys.self"]], sqrt(forest$prediction.error), sqrt(mean((predictions - test[, last])^2)))

"""Work that the folds, targets, classes or strengths of a fit share."""

"""The public estimators that fit one strength, each in a file named for it or its family."""

"""Arrays, DataFrames, scikit-learn estimators and other objects in memory."""

"""Features and labels in tables: CSV, TSV, JSON Lines, Parquet, Arrow and DataFrames."""
